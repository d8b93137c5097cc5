"""Generated from protos/ by `make generate`."""

from warmside.v1 import media_link_pb2 as pb
from warmside.wire.method import Unary

CATCH_UP: Unary[pb.CatchUpRequest, pb.CatchUpResponse] = Unary(
    "/warmside.v1.MediaLinkService/CatchUp", pb.CatchUpRequest.SerializeToString, pb.CatchUpResponse.FromString
)
TAKE_SLOT: Unary[pb.TakeSlotRequest, pb.TakeSlotResponse] = Unary(
    "/warmside.v1.MediaLinkService/TakeSlot", pb.TakeSlotRequest.SerializeToString, pb.TakeSlotResponse.FromString
)
KEEP_SLOTS: Unary[pb.KeepSlotsRequest, pb.KeepSlotsResponse] = Unary(
    "/warmside.v1.MediaLinkService/KeepSlots", pb.KeepSlotsRequest.SerializeToString, pb.KeepSlotsResponse.FromString
)
RECORD_EVENTS: Unary[pb.RecordEventsRequest, pb.RecordEventsResponse] = Unary(
    "/warmside.v1.MediaLinkService/RecordEvents", pb.RecordEventsRequest.SerializeToString, pb.RecordEventsResponse.FromString
)
COUNT_VIEWS: Unary[pb.CountViewsRequest, pb.CountViewsResponse] = Unary(
    "/warmside.v1.MediaLinkService/CountViews", pb.CountViewsRequest.SerializeToString, pb.CountViewsResponse.FromString
)
CONFIRM_COPY: Unary[pb.ConfirmCopyRequest, pb.ConfirmCopyResponse] = Unary(
    "/warmside.v1.MediaLinkService/ConfirmCopy", pb.ConfirmCopyRequest.SerializeToString, pb.ConfirmCopyResponse.FromString
)
CHECK_BLOCK: Unary[pb.CheckBlockRequest, pb.CheckBlockResponse] = Unary(
    "/warmside.v1.MediaLinkService/CheckBlock", pb.CheckBlockRequest.SerializeToString, pb.CheckBlockResponse.FromString
)
