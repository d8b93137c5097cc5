"""Generated from protos/ by `make generate`."""

from warmside.v1 import peers_pb2 as pb
from warmside.wire.method import Duplex, Unary

ANNOUNCE: Duplex[pb.AnnounceRequest, pb.AnnounceResponse] = Duplex(
    "/warmside.v1.PeerService/Announce", pb.AnnounceRequest.SerializeToString, pb.AnnounceResponse.FromString
)
GRANT_GRACE: Unary[pb.GrantGraceRequest, pb.GrantGraceResponse] = Unary(
    "/warmside.v1.PeerService/GrantGrace", pb.GrantGraceRequest.SerializeToString, pb.GrantGraceResponse.FromString
)
FAREWELL: Unary[pb.FarewellRequest, pb.FarewellResponse] = Unary(
    "/warmside.v1.PeerService/Farewell", pb.FarewellRequest.SerializeToString, pb.FarewellResponse.FromString
)
