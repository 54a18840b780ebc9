# docker build -t fracrd .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" fracrd fracrd run brusselator-1d
ARG BASE=debian:12.11-slim
FROM ${BASE}

ENV FRACRD_ENV_HOME=/opt/environments LANG=C.UTF-8

# The environment is a layer of its own, which a change to the source leaves alone.
# Debian's Python only fetches micromamba.
COPY environment.yml with-env /opt/fracrd/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates python3-venv tini \
    && bash /opt/fracrd/with-env --prefix \
    && apt-get purge -y --auto-remove python3-venv \
    && rm -rf "$FRACRD_ENV_HOME/mamba" "$FRACRD_ENV_HOME/micromamba" /root/.cache /var/lib/apt/lists/*

# The checkout's modes follow the host's umask, and any uid must be able to read it.
COPY . /opt/fracrd/
RUN chmod -R a+rX /opt/fracrd \
    && chmod a+x /opt/fracrd/with-env /opt/fracrd/docker/entrypoint.sh \
    && /opt/fracrd/with-env python -m compileall -q /opt/fracrd/app /opt/fracrd/memory /opt/fracrd/meshes \
    && useradd --uid 1000 --user-group --create-home fracrd \
    && install -d -o fracrd -g fracrd -m 1777 /data

USER 1000:1000
WORKDIR /data
# Process 1 ignores a signal that it has no handler for, so tini takes that place and passes signals on.
ENTRYPOINT ["/usr/bin/tini", "-s", "--", "/opt/fracrd/docker/entrypoint.sh"]
CMD ["fracrd", "--help"]
