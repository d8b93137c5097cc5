"""Generated from protos/ by `make generate`."""

from warmside.v1 import link_pb2 as pb
from warmside.wire.method import Duplex, Unary

LINK: Duplex[pb.LinkRequest, pb.LinkResponse] = Duplex(
    "/warmside.v1.LinkService/Link", pb.LinkRequest.SerializeToString, pb.LinkResponse.FromString
)
FETCH: Unary[pb.FetchRequest, pb.FetchResponse] = Unary(
    "/warmside.v1.LinkService/Fetch", pb.FetchRequest.SerializeToString, pb.FetchResponse.FromString
)
COMMIT: Unary[pb.CommitRequest, pb.CommitResponse] = Unary(
    "/warmside.v1.LinkService/Commit", pb.CommitRequest.SerializeToString, pb.CommitResponse.FromString
)
RECORD_HITS: Unary[pb.RecordHitsRequest, pb.RecordHitsResponse] = Unary(
    "/warmside.v1.LinkService/RecordHits", pb.RecordHitsRequest.SerializeToString, pb.RecordHitsResponse.FromString
)
CONTEND: Unary[pb.ContendRequest, pb.ContendResponse] = Unary(
    "/warmside.v1.LinkService/Contend", pb.ContendRequest.SerializeToString, pb.ContendResponse.FromString
)
RENEW_CLAIMS: Unary[pb.RenewClaimsRequest, pb.RenewClaimsResponse] = Unary(
    "/warmside.v1.LinkService/RenewClaims", pb.RenewClaimsRequest.SerializeToString, pb.RenewClaimsResponse.FromString
)
IDENTIFY: Unary[pb.IdentifyRequest, pb.IdentifyResponse] = Unary(
    "/warmside.v1.LinkService/Identify", pb.IdentifyRequest.SerializeToString, pb.IdentifyResponse.FromString
)
