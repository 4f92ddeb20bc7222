# Build from the repository's root: docker build -f infra/Dockerfile -t streambma .

# The full image has a compiler, for platforms on which a dependency has no wheel.
FROM python:3.11-bookworm AS build
RUN python -m venv /opt/streambma
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE NOTICE ./
COPY schemas/ schemas/
COPY pipeline/ pipeline/
RUN /opt/streambma/bin/pip install --no-cache-dir -c constraints.txt ".[readstat]"

FROM python:3.11-slim-bookworm
RUN useradd --create-home --uid 10001 streambma \
    && install -d -o streambma /var/cache/numba
COPY --from=build /opt/streambma /opt/streambma
# numba caches compiled kernels beside their source by default, where this user cannot write.
ENV PATH=/opt/streambma/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/numba \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/streambma
# A processor of another kind than the builder's compiles them again.
RUN streambma compile
ENTRYPOINT ["streambma"]
CMD ["--help"]
