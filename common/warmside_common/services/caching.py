"""Puts the three services of values together."""

from warmside.v1 import compute_pb2, pipeline_pb2, values_pb2
from warmside_common.metrics.tally import ReadTally
from warmside_common.rpc.router import Router
from warmside_common.services.compute import ComputeService
from warmside_common.services.contest import ClaimBackend
from warmside_common.services.pipeline import PipelineService
from warmside_common.services.values import ValueBackend, ValueService
from warmside_common.tasks import Tasks


def add_values(router: Router, backend: ValueBackend, claims: ClaimBackend, reads: ReadTally, tasks: Tasks) -> None:
    compute = ComputeService(backend, claims, reads, tasks)
    values = ValueService(backend, reads, compute.note_stored)
    router.add(values_pb2.DESCRIPTOR, values)
    router.add(pipeline_pb2.DESCRIPTOR, PipelineService(values))
    router.add(compute_pb2.DESCRIPTOR, compute)
