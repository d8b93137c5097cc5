"""Generated from protos/ by `make generate`."""

from warmside.v1 import slots_pb2 as pb
from warmside.wire.method import Streaming, Unary

ACQUIRE_SLOT: Unary[pb.AcquireSlotRequest, pb.AcquireSlotResponse] = Unary(
    "/warmside.v1.SlotService/AcquireSlot", pb.AcquireSlotRequest.SerializeToString, pb.AcquireSlotResponse.FromString
)
RENEW_SLOT: Unary[pb.RenewSlotRequest, pb.RenewSlotResponse] = Unary(
    "/warmside.v1.SlotService/RenewSlot", pb.RenewSlotRequest.SerializeToString, pb.RenewSlotResponse.FromString
)
RELEASE_SLOT: Unary[pb.ReleaseSlotRequest, pb.ReleaseSlotResponse] = Unary(
    "/warmside.v1.SlotService/ReleaseSlot", pb.ReleaseSlotRequest.SerializeToString, pb.ReleaseSlotResponse.FromString
)
AWAIT_SLOT: Streaming[pb.AwaitSlotRequest, pb.AwaitSlotResponse] = Streaming(
    "/warmside.v1.SlotService/AwaitSlot", pb.AwaitSlotRequest.SerializeToString, pb.AwaitSlotResponse.FromString
)
