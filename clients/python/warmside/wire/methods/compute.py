"""Generated from protos/ by `make generate`."""

from warmside.v1 import compute_pb2 as pb
from warmside.wire.method import Streaming, Unary

CLAIM: Streaming[pb.ClaimRequest, pb.ClaimResponse] = Streaming(
    "/warmside.v1.ComputeService/Claim", pb.ClaimRequest.SerializeToString, pb.ClaimResponse.FromString
)
RELEASE: Unary[pb.ReleaseRequest, pb.ReleaseResponse] = Unary(
    "/warmside.v1.ComputeService/Release", pb.ReleaseRequest.SerializeToString, pb.ReleaseResponse.FromString
)
