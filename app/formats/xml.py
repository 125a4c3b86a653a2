"""XML, read as a stream, with entities refused so that a small file cannot grow into a huge one."""

from __future__ import annotations

from xml.parsers import expat

from navfilter.app.formats.source import Source


def parser_for(source: Source) -> expat.XMLParserType:
    """A parser that refuses entity declarations."""

    def refuse(*declaration: object) -> None:
        message = "the XML declares entities or defaults, which are not accepted; remove its DOCTYPE"
        raise source.fault(message, parser.CurrentLineNumber)

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    return parser


def local(name: str) -> str:
    """A tag without its namespace prefix."""
    return name[name.find(":") + 1 :]
