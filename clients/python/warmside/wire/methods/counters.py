"""Generated from protos/ by `make generate`."""

from warmside.v1 import counters_pb2 as pb
from warmside.wire.method import Unary

INCREMENT: Unary[pb.IncrementRequest, pb.IncrementResponse] = Unary(
    "/warmside.v1.CounterService/Increment", pb.IncrementRequest.SerializeToString, pb.IncrementResponse.FromString
)
REFUND: Unary[pb.RefundRequest, pb.RefundResponse] = Unary(
    "/warmside.v1.CounterService/Refund", pb.RefundRequest.SerializeToString, pb.RefundResponse.FromString
)
RESET_COUNTER: Unary[pb.ResetCounterRequest, pb.ResetCounterResponse] = Unary(
    "/warmside.v1.CounterService/ResetCounter", pb.ResetCounterRequest.SerializeToString, pb.ResetCounterResponse.FromString
)
GET_COUNTER: Unary[pb.GetCounterRequest, pb.GetCounterResponse] = Unary(
    "/warmside.v1.CounterService/GetCounter", pb.GetCounterRequest.SerializeToString, pb.GetCounterResponse.FromString
)
