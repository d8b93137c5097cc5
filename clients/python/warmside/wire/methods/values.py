"""Generated from protos/ by `make generate`."""

from warmside.v1 import values_pb2 as pb
from warmside.wire.method import Streaming, Unary

GET: Unary[pb.GetRequest, pb.GetResponse] = Unary(
    "/warmside.v1.ValueService/Get", pb.GetRequest.SerializeToString, pb.GetResponse.FromString
)
GET_MANY: Unary[pb.GetManyRequest, pb.GetManyResponse] = Unary(
    "/warmside.v1.ValueService/GetMany", pb.GetManyRequest.SerializeToString, pb.GetManyResponse.FromString
)
SET: Unary[pb.SetRequest, pb.SetResponse] = Unary(
    "/warmside.v1.ValueService/Set", pb.SetRequest.SerializeToString, pb.SetResponse.FromString
)
SET_MANY: Unary[pb.SetManyRequest, pb.SetManyResponse] = Unary(
    "/warmside.v1.ValueService/SetMany", pb.SetManyRequest.SerializeToString, pb.SetManyResponse.FromString
)
DELETE: Unary[pb.DeleteRequest, pb.DeleteResponse] = Unary(
    "/warmside.v1.ValueService/Delete", pb.DeleteRequest.SerializeToString, pb.DeleteResponse.FromString
)
DELETE_MANY: Unary[pb.DeleteManyRequest, pb.DeleteManyResponse] = Unary(
    "/warmside.v1.ValueService/DeleteMany", pb.DeleteManyRequest.SerializeToString, pb.DeleteManyResponse.FromString
)
TOUCH: Unary[pb.TouchRequest, pb.TouchResponse] = Unary(
    "/warmside.v1.ValueService/Touch", pb.TouchRequest.SerializeToString, pb.TouchResponse.FromString
)
TOUCH_MANY: Unary[pb.TouchManyRequest, pb.TouchManyResponse] = Unary(
    "/warmside.v1.ValueService/TouchMany", pb.TouchManyRequest.SerializeToString, pb.TouchManyResponse.FromString
)
INVALIDATE: Unary[pb.InvalidateRequest, pb.InvalidateResponse] = Unary(
    "/warmside.v1.ValueService/Invalidate", pb.InvalidateRequest.SerializeToString, pb.InvalidateResponse.FromString
)
INVALIDATE_PREFIX: Unary[pb.InvalidatePrefixRequest, pb.InvalidatePrefixResponse] = Unary(
    "/warmside.v1.ValueService/InvalidatePrefix", pb.InvalidatePrefixRequest.SerializeToString, pb.InvalidatePrefixResponse.FromString
)
CLEAR: Unary[pb.ClearRequest, pb.ClearResponse] = Unary(
    "/warmside.v1.ValueService/Clear", pb.ClearRequest.SerializeToString, pb.ClearResponse.FromString
)
LIST_KEYS: Unary[pb.ListKeysRequest, pb.ListKeysResponse] = Unary(
    "/warmside.v1.ValueService/ListKeys", pb.ListKeysRequest.SerializeToString, pb.ListKeysResponse.FromString
)
LIST_HITS: Unary[pb.ListHitsRequest, pb.ListHitsResponse] = Unary(
    "/warmside.v1.ValueService/ListHits", pb.ListHitsRequest.SerializeToString, pb.ListHitsResponse.FromString
)
WATCH: Streaming[pb.WatchRequest, pb.WatchResponse] = Streaming(
    "/warmside.v1.ValueService/Watch", pb.WatchRequest.SerializeToString, pb.WatchResponse.FromString
)
GET_STATS: Unary[pb.GetStatsRequest, pb.GetStatsResponse] = Unary(
    "/warmside.v1.ValueService/GetStats", pb.GetStatsRequest.SerializeToString, pb.GetStatsResponse.FromString
)
