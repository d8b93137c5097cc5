"""Generated from protos/ by `make generate`."""

from warmside.v1 import files_pb2 as pb
from warmside.wire.method import Streaming, Unary

STAT: Unary[pb.StatRequest, pb.StatResponse] = Unary(
    "/warmside.v1.FileService/Stat", pb.StatRequest.SerializeToString, pb.StatResponse.FromString
)
LIST_FILES: Unary[pb.ListFilesRequest, pb.ListFilesResponse] = Unary(
    "/warmside.v1.FileService/ListFiles", pb.ListFilesRequest.SerializeToString, pb.ListFilesResponse.FromString
)
READ: Streaming[pb.ReadRequest, pb.ReadResponse] = Streaming(
    "/warmside.v1.FileService/Read", pb.ReadRequest.SerializeToString, pb.ReadResponse.FromString
)
GET_LOCAL_RANGE: Unary[pb.GetLocalRangeRequest, pb.GetLocalRangeResponse] = Unary(
    "/warmside.v1.FileService/GetLocalRange", pb.GetLocalRangeRequest.SerializeToString, pb.GetLocalRangeResponse.FromString
)
SIGN_URL: Unary[pb.SignUrlRequest, pb.SignUrlResponse] = Unary(
    "/warmside.v1.FileService/SignUrl", pb.SignUrlRequest.SerializeToString, pb.SignUrlResponse.FromString
)
STREAM: Streaming[pb.StreamRequest, pb.StreamResponse] = Streaming(
    "/warmside.v1.FileService/Stream", pb.StreamRequest.SerializeToString, pb.StreamResponse.FromString
)
ORDER: Streaming[pb.OrderRequest, pb.OrderResponse] = Streaming(
    "/warmside.v1.FileService/Order", pb.OrderRequest.SerializeToString, pb.OrderResponse.FromString
)
GET_FILE_STATS: Unary[pb.GetFileStatsRequest, pb.GetFileStatsResponse] = Unary(
    "/warmside.v1.FileService/GetFileStats", pb.GetFileStatsRequest.SerializeToString, pb.GetFileStatsResponse.FromString
)
