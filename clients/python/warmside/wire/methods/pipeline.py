"""Generated from protos/ by `make generate`."""

from warmside.v1 import pipeline_pb2 as pb
from warmside.wire.method import Duplex

PIPELINE: Duplex[pb.PipelineRequest, pb.PipelineResponse] = Duplex(
    "/warmside.v1.PipelineService/Pipeline", pb.PipelineRequest.SerializeToString, pb.PipelineResponse.FromString
)
