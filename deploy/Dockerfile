# Not run: this image has been written but never built.
# From the top of the repository: docker build -f deploy/Dockerfile -t postclick .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN scripts/setup && cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates libcurl4 libssl3 tzdata zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 postclick && install -d -o postclick /data
COPY --from=build /src/target/release/postclick /usr/local/bin/
USER postclick
WORKDIR /data
EXPOSE 9464
ENTRYPOINT ["postclick"]
