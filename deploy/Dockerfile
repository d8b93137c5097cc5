# From the repository's root: docker build --file deploy/Dockerfile --tag warmside:0.1.0 .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/warmside
RUN /opt/warmside/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[server,sidecar]'

FROM python:3.11-slim
RUN groupadd --gid 10001 warmside \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin warmside \
    && install --directory --owner 10001 --group 10001 --mode 0750 /run/warmside /var/cache/warmside
COPY --from=build /opt/warmside /opt/warmside
ENV PATH=/opt/warmside/bin:$PATH \
    WARMSIDE_LOG_FORMAT=json \
    WARMSIDE_RUN_DIR=/run/warmside \
    WARMSIDE_DISK_DIR=/var/cache/warmside
USER 10001:10001
EXPOSE 7400 7401 7402
ENTRYPOINT ["warmside"]
CMD ["--help"]
