package tests

// These cases use no code of the client: only generated stubs, on grpc-go as it comes.

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	pb "warmside/gen/warmside/v1"
)

var sockets = []string{"fast.sock", "sidecar.sock"}

// A stock is a plain channel to one socket, with a namespace of its own.
type stock struct {
	*grpc.ClientConn
	values pb.ValueServiceClient
	ns     string
}

func onBothSockets(t *testing.T, run func(context.Context, *testing.T, stock)) {
	needFleet(t)
	for _, socket := range sockets {
		t.Run(socket, func(t *testing.T) {
			channel := must(grpc.NewClient("unix:"+filepath.Join(sidecar, socket),
				grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(64<<20))))
			defer channel.Close()
			run(t.Context(), t, stock{channel, pb.NewValueServiceClient(channel), namespace + socket})
		})
	}
}

func text(s string) *pb.Value { return &pb.Value{Kind: &pb.Value_Text{Text: s}} }

func (s stock) set(ctx context.Context, key string, value *pb.Value, opts ...grpc.CallOption) *pb.SetResponse {
	return must(s.values.Set(ctx, &pb.SetRequest{Namespace: s.ns, Key: key, Value: value}, opts...))
}

func (s stock) get(ctx context.Context, key string, opts ...grpc.CallOption) *pb.Entry {
	return must(s.values.Get(ctx, &pb.GetRequest{Namespace: s.ns, Key: key}, opts...)).GetEntry()
}

func TestContractValues(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		equal(t, s.get(ctx, "k"), nil)
		for _, value := range []*pb.Value{
			text(""),
			text("노을"),
			{Kind: &pb.Value_Json{Json: `{"b": 9223372036854775807, "a": null}`}},
			{Kind: &pb.Value_JsonWithBytes{JsonWithBytes: `[{"$bytes":"AQ=="}]`}},
			{Kind: &pb.Value_Data{Data: randomBytes(16 << 20)}},
		} {
			version, entry := s.set(ctx, "k", value).GetVersion(), s.get(ctx, "k")
			equal(t, entry.GetVersion(), version)
			equal(t, proto.Equal(entry.GetValue(), value), true)
		}
		equal(t, must(s.values.Delete(ctx, &pb.DeleteRequest{Namespace: s.ns, Key: "k"})).GetDeleted(), true)
		equal(t, s.get(ctx, "k"), nil)
	})
}

func TestContractBatchesAndConcurrentCalls(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		batch, keys := &pb.SetManyRequest{Namespace: s.ns}, []string{"absent"}
		for i := range 999 {
			key := fmt.Sprint(i)
			batch.Items, keys = append(batch.Items, &pb.Item{Key: key, Value: text(key), Tags: []string{"t"}}), append(keys, key)
		}
		equal(t, len(must(s.values.SetMany(ctx, batch)).GetResults()), 999)
		equal(t, len(must(s.values.GetMany(ctx, &pb.GetManyRequest{Namespace: s.ns, Keys: keys})).GetEntries()), 999)
		var calls sync.WaitGroup
		for _, key := range keys[1:300] {
			calls.Go(func() {
				if got := s.get(ctx, key).GetValue().GetText(); got != key {
					t.Errorf("%s has %q", key, got)
				}
			})
		}
		calls.Wait()
		must(s.values.Invalidate(ctx, &pb.InvalidateRequest{Namespace: s.ns, Tags: []string{"t"}}))
		equal(t, len(must(s.values.GetMany(ctx, &pb.GetManyRequest{Namespace: s.ns, Keys: keys})).GetEntries()), 0)
	})
}

func TestContractStatusesAndTrailers(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		var trailer metadata.MD
		_, err := s.values.Set(ctx, &pb.SetRequest{Namespace: "노을 100%", Key: "k", Value: text("v")}, grpc.Trailer(&trailer))
		equal(t, status.Code(err), codes.InvalidArgument)
		equal(t, strings.Contains(status.Convert(err).Message(), "노을 100%"), true)
		equal(t, trailer.Get("warmside-outcome"), []string{"not-applied"})

		_, err = s.values.Set(ctx, &pb.SetRequest{Namespace: s.ns, Key: "k", Value: text(strings.Repeat("x", 16<<20+1))})
		equal(t, status.Code(err), codes.InvalidArgument)

		counters := pb.NewCounterServiceClient(s)
		increment := &pb.IncrementRequest{Namespace: s.ns, Key: "k", Limit: new(uint64(1)), Ttl: durationpb.New(time.Hour)}
		must(counters.Increment(ctx, increment))
		equal(t, status.Code(errorOf(counters.Increment(ctx, increment, grpc.Trailer(&trailer)))), codes.ResourceExhausted)
		equal(t, len(trailer.Get("warmside-retry-after")), 1)

		equal(t, status.Code(errorOf(pb.NewFileServiceClient(s).Stat(ctx, &pb.StatRequest{Path: s.ns}))), codes.NotFound)
		equal(t, status.Code(s.Invoke(ctx, "/warmside.v1.ValueService/Absent", new(emptypb.Empty), new(emptypb.Empty))), codes.Unimplemented)
	})
}

func TestContractLocksAndDeadlines(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		locks, acquire := pb.NewLockServiceClient(s), &pb.AcquireLockRequest{Namespace: s.ns, Key: "job", Owner: "me"}
		token := must(locks.AcquireLock(ctx, acquire)).GetLock().GetToken()
		equal(t, status.Code(errorOf(locks.AcquireLock(ctx, acquire))), codes.Aborted)
		acquire.Wait = durationpb.New(time.Minute)
		if _, err := locks.AcquireLock(briefly(t), acquire); status.Code(err) != codes.DeadlineExceeded {
			t.Errorf("a wait beyond the deadline: %v", err)
		}

		renew := &pb.RenewLockRequest{Namespace: s.ns, Key: "job", Owner: "me", Token: token}
		equal(t, must(locks.RenewLock(ctx, renew)).GetLock().GetToken(), token)
		equal(t, must(locks.ReleaseLock(ctx, &pb.ReleaseLockRequest{Namespace: s.ns, Key: "job", Owner: "me", Token: token})).GetReleased(), true)
		var trailer metadata.MD
		equal(t, status.Code(errorOf(locks.RenewLock(ctx, renew, grpc.Trailer(&trailer)))), codes.Aborted)
		equal(t, trailer.Get("warmside-error"), []string{"lock-lost"})
	})
}

func TestContractCancellingHandsAClaimOn(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		compute, request := pb.NewComputeServiceClient(s), &pb.ClaimRequest{Namespace: s.ns, Keys: []string{"k"}}
		verdictOf := func(stream pb.ComputeService_ClaimClient) (uint64, pb.VerdictKind) {
			for {
				if message := must(stream.Recv()); len(message.GetVerdicts()) > 0 {
					return message.GetToken(), message.GetVerdicts()[0].GetKind()
				}
			}
		}
		firstCtx, cancel := context.WithCancel(ctx)
		defer cancel()
		_, kind := verdictOf(must(compute.Claim(firstCtx, request)))
		equal(t, kind, pb.VerdictKind_VERDICT_KIND_COMPUTE)
		waiter := must(compute.Claim(ctx, request))
		equal(t, len(must(waiter.Recv()).GetVerdicts()), 0)
		cancel()
		token, kind := verdictOf(waiter)
		equal(t, kind, pb.VerdictKind_VERDICT_KIND_COMPUTE)
		set := &pb.SetRequest{Namespace: s.ns, Key: "k", Value: text("v"), Condition: &pb.SetRequest_IfClaimed{IfClaimed: token}}
		equal(t, must(s.values.Set(ctx, set)).GetStored(), true)
		_, kind = verdictOf(must(compute.Claim(ctx, request)))
		equal(t, kind, pb.VerdictKind_VERDICT_KIND_HIT)
	})
}

func TestContractPipeline(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		stream := must(pb.NewPipelineServiceClient(s).Pipeline(ctx))
		set := &pb.PipelineCall{Id: 1, Kind: &pb.PipelineCall_Set{Set: &pb.SetRequest{Namespace: s.ns, Key: "k", Value: text("v")}}}
		check(t, stream.Send(&pb.PipelineRequest{Calls: []*pb.PipelineCall{set}}))
		equal(t, must(stream.Recv()).GetAnswers()[0].GetSet().GetStored(), true)

		gets := new(pb.PipelineRequest)
		for id, key := range []string{"k", "absent", ""} {
			gets.Calls = append(gets.Calls, &pb.PipelineCall{Id: uint64(id), Kind: &pb.PipelineCall_Get{Get: &pb.GetRequest{Namespace: s.ns, Key: key}}})
		}
		check(t, stream.Send(gets))
		check(t, stream.CloseSend())
		answers := map[uint64]*pb.PipelineAnswer{}
		for len(answers) < len(gets.Calls) {
			for _, answer := range must(stream.Recv()).GetAnswers() {
				answers[answer.GetId()] = answer
			}
		}
		equal(t, errorOf(stream.Recv()), io.EOF)
		equal(t, answers[0].GetGet().GetEntry().GetValue().GetText(), "v")
		equal(t, proto.Equal(answers[1].GetGet(), new(pb.GetResponse)), true)
		equal(t, codes.Code(answers[2].GetFailure().GetCode()), codes.InvalidArgument)
	})
}

func TestContractWatch(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		watch := must(s.values.Watch(ctx, &pb.WatchRequest{Namespace: s.ns}))
		equal(t, must(watch.Recv()).GetKind(), pb.EventKind_EVENT_KIND_STARTED)
		python(t, "site.b.client(given[0]).set('k', 1)", s.ns)
		event := must(watch.Recv())
		equal(t, []any{event.GetKind(), event.GetKey()}, []any{pb.EventKind_EVENT_KIND_SET, "k"})
	})
}

func TestContractFileRange(t *testing.T) {
	content := randomBytes(4 << 20)
	path := put(t, "f", content)
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		stream := must(pb.NewFileServiceClient(s).Read(ctx, &pb.ReadRequest{Path: path, Offset: 1000, Length: 3 << 20}))
		var got []byte
		for len(got) < 3<<20 {
			piece := must(stream.Recv())
			equal(t, piece.GetOffset(), uint64(1000+len(got)))
			equal(t, piece.GetChecksum(), xxh3.Hash(piece.GetData()))
			got = append(got, piece.GetData()...)
		}
		equal(t, errorOf(stream.Recv()), io.EOF)
		equal(t, got, content[1000:][:3<<20])
	})
}

func TestContractGzipAndHealth(t *testing.T) {
	onBothSockets(t, func(ctx context.Context, t *testing.T, s stock) {
		value := strings.Repeat("squeeze ", 50_000)
		s.set(ctx, "k", text(value), grpc.UseCompressor(gzip.Name))
		equal(t, s.get(ctx, "k", grpc.UseCompressor(gzip.Name)).GetValue().GetText(), value)
		equal(t, must(health.NewHealthClient(s).Check(ctx, new(health.HealthCheckRequest))).GetStatus(), health.HealthCheckResponse_SERVING)
	})
}
