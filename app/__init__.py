"""The navfilter service: sessions, stores, routes, files and commands."""

if __name__ == "app":  # found by its folder's name, in a checkout
    from navfilter._alias import alias

    alias(__name__, "navfilter.app")
