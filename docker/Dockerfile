# Build from the repository's root: docker build -f docker/Dockerfile -t navfilter .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md docker/constraints.txt ./
COPY navfilter navfilter
COPY app app
COPY filters filters
RUN python -m venv /opt/navfilter \
 && /opt/navfilter/bin/pip install --no-cache-dir --constraint constraints.txt ".[cluster]"

FROM python:3.11-slim
COPY --from=build /opt/navfilter /opt/navfilter
ENV PATH=/opt/navfilter/bin:$PATH \
    NAVFILTER_HOST=0.0.0.0 \
    NAVFILTER_PORT=8000 \
    NAVFILTER_DATA=/var/lib/navfilter \
    NAVFILTER_CACHE_DIR=/var/cache/navfilter
RUN install -d -o 10001 -g 10001 /var/lib/navfilter /var/cache/navfilter
USER 10001:10001
WORKDIR /var/lib/navfilter
RUN python -c "import navfilter; navfilter.prepare(smooth=True)"
VOLUME /var/lib/navfilter
EXPOSE 8000
# The start period covers compiling again, on a processor of another kind than the one that built the image.
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s \
    CMD python -c "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['NAVFILTER_PORT'])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"
ENTRYPOINT ["navfilter"]
CMD ["serve"]
