# From the repository's root: docker build -f deploy/Dockerfile -t gfs-stream:0.3.0 .
FROM python:3.13.7-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/gfs-stream && /opt/gfs-stream/bin/pip install --no-cache-dir '/source[notify]'

FROM python:3.13.7-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp gfs \
    && install -d -o gfs -g gfs /data /var/lib/gfs-stream
COPY --from=build /opt/gfs-stream /opt/gfs-stream
# A container's own loopback cannot be reached from outside it.
ENV GFS_HTTP=0.0.0.0:9108
# A daemon that learns keeps its state in /var/lib/gfs-stream: mount a volume there.
ENV XDG_STATE_HOME=/var/lib
ENV PATH=/opt/gfs-stream/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
EXPOSE 9108
# HTTP answers only once the basis is computed, which can take minutes.
HEALTHCHECK --interval=15s --timeout=5s --start-period=15m CMD ["python", "-c", \
    "import http.client as h, os, sys; \
    c = h.HTTPConnection('127.0.0.1', int(os.environ['GFS_HTTP'].rpartition(':')[2])); \
    c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["gfs-stream"]
CMD ["run"]
