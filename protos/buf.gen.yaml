# `buf generate` in this folder writes stubs for Go and Java. Remove what you do not need.
# The plugins must be on your PATH, and for Java so must protoc. clients/node/buf.gen.yaml does the same for TypeScript.
version: v2
managed:
  enabled: true
  disable:
    - file_option: java_package # Keeps warmside.v1, as protoc does. Otherwise buf puts `com.` before it.
  override:
    - file_option: go_package_prefix
      value: warmside/gen # Put the import path of the gen folder here, such as MODULE/gen.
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
