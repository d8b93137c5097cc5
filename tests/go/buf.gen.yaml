# Writes the Go client's stubs. Run `buf generate` in this folder.
version: v2
inputs:
  - directory: ../../protos
plugins:
  - local: [go, tool, protoc-gen-go]
    out: ../../clients/go/gen
    opt: paths=source_relative
  - local: [go, tool, protoc-gen-go-grpc]
    out: ../../clients/go/gen
    opt: paths=source_relative
