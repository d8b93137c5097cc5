"""Generated from protos/ by `make generate`."""

from warmside.v1 import status_pb2 as pb
from warmside.wire.method import Unary

GET_STATUS: Unary[pb.GetStatusRequest, pb.GetStatusResponse] = Unary(
    "/warmside.v1.StatusService/GetStatus", pb.GetStatusRequest.SerializeToString, pb.GetStatusResponse.FromString
)
