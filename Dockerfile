# Untested with a container engine. docs/deploying.md says how to use it.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o /image/usr/bin/waypost ./cmd/waypost \
 && install -Dm644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
 && mkdir /empty

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /empty /waypost
COPY --from=build --chown=65532:65532 /empty /tmp
USER 65532:65532
ENV PATH=/usr/bin WAYPOST_HOME=/waypost
VOLUME /waypost
ENTRYPOINT ["waypost"]
# Not serve: without --domain, the volume would become that of localhost, for good.
CMD ["--help"]
