"""Generated from protos/ by `make generate`."""

from warmside.v1 import idempotency_pb2 as pb
from warmside.wire.method import Unary

RESERVE: Unary[pb.ReserveRequest, pb.ReserveResponse] = Unary(
    "/warmside.v1.IdempotencyService/Reserve", pb.ReserveRequest.SerializeToString, pb.ReserveResponse.FromString
)
RENEW_RESERVATION: Unary[pb.RenewReservationRequest, pb.RenewReservationResponse] = Unary(
    "/warmside.v1.IdempotencyService/RenewReservation", pb.RenewReservationRequest.SerializeToString, pb.RenewReservationResponse.FromString
)
FINALIZE: Unary[pb.FinalizeRequest, pb.FinalizeResponse] = Unary(
    "/warmside.v1.IdempotencyService/Finalize", pb.FinalizeRequest.SerializeToString, pb.FinalizeResponse.FromString
)
RELEASE_RESERVATION: Unary[pb.ReleaseReservationRequest, pb.ReleaseReservationResponse] = Unary(
    "/warmside.v1.IdempotencyService/ReleaseReservation", pb.ReleaseReservationRequest.SerializeToString, pb.ReleaseReservationResponse.FromString
)
RESOLVE: Unary[pb.ResolveRequest, pb.ResolveResponse] = Unary(
    "/warmside.v1.IdempotencyService/Resolve", pb.ResolveRequest.SerializeToString, pb.ResolveResponse.FromString
)
GET_RECORD: Unary[pb.GetRecordRequest, pb.GetRecordResponse] = Unary(
    "/warmside.v1.IdempotencyService/GetRecord", pb.GetRecordRequest.SerializeToString, pb.GetRecordResponse.FromString
)
LIST_LAPSED: Unary[pb.ListLapsedRequest, pb.ListLapsedResponse] = Unary(
    "/warmside.v1.IdempotencyService/ListLapsed", pb.ListLapsedRequest.SerializeToString, pb.ListLapsedResponse.FromString
)
