"""Generated from protos/ by `make generate`."""

from warmside.v1 import events_pb2 as pb
from warmside.wire.method import Streaming, Unary

SUBSCRIBE: Streaming[pb.SubscribeRequest, pb.SubscribeResponse] = Streaming(
    "/warmside.v1.EventService/Subscribe", pb.SubscribeRequest.SerializeToString, pb.SubscribeResponse.FromString
)
PUBLISH: Unary[pb.PublishRequest, pb.PublishResponse] = Unary(
    "/warmside.v1.EventService/Publish", pb.PublishRequest.SerializeToString, pb.PublishResponse.FromString
)
