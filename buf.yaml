version: v2
modules:
  - path: protos
lint:
  use:
    - STANDARD
    - COMMENT_SERVICE
    - COMMENT_RPC
    - COMMENT_ENUM
breaking:
  use:
    - FILE
  # Only daemons use these, and those of different releases refuse each other.
  ignore:
    - protos/warmside/v1/link.proto
    - protos/warmside/v1/media_link.proto
    - protos/warmside/v1/peers.proto
