# Build from the root of the checkout:
#
#   docker build -f docker/Dockerfile -t nwplmm .
#   docker build -f docker/Dockerfile -t nwplmm --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
#
# docs/installation.md says how to run it.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# ./run uses the base image's DOLFINx if there is one, and installs whatever else is missing.
ENV NWPLMM_ENV=/opt/environment
COPY . /opt/nwplmm-fenicsx
RUN PIP_NO_CACHE_DIR=1 /opt/nwplmm-fenicsx/run true \
    && rm -rf /var/lib/apt/lists/* \
    && chmod -R a+rX /opt/nwplmm-fenicsx \
    && ln -s /opt/nwplmm-fenicsx/demos /demos \
    && useradd --non-unique --uid 1000 researcher \
    && install -d -m 1777 /results

# With its caches in /tmp, it also runs as any other user that --user names.
USER researcher
ENV HOME=/tmp
WORKDIR /results
ENTRYPOINT ["/opt/nwplmm-fenicsx/docker/entrypoint"]
CMD ["mpirun", "-n", "2", "python", "/demos/henon.py"]
