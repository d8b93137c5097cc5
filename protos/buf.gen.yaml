# `buf generate` in this folder writes stubs for Go and Java. Remove what you do not need.
# The plugins must be on your PATH; clients/node/buf.gen.yaml does the same for TypeScript.
version: v2
managed:
  enabled: true
  override:
    - file_option: go_package_prefix
      value: warmside/gen # Put your module's path here.
plugins:
  - local: protoc-gen-go
    out: gen
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: gen
    opt: paths=source_relative
  - protoc_builtin: java
    out: gen/java
  - local: protoc-gen-grpc-java
    out: gen/java
