package warmside.example;

import static java.lang.System.Logger.Level.WARNING;
import static java.util.concurrent.TimeUnit.SECONDS;

import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Status;
import io.grpc.StatusException;
import io.grpc.stub.BlockingClientCall;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Optional;
import java.util.concurrent.TimeoutException;
import java.util.function.Supplier;
import warmside.v1.ClaimRequest;
import warmside.v1.ClaimResponse;
import warmside.v1.ComputeServiceGrpc;
import warmside.v1.FileServiceGrpc;
import warmside.v1.GetRequest;
import warmside.v1.GetResponse;
import warmside.v1.ReadRequest;
import warmside.v1.ReleaseRequest;
import warmside.v1.SetRequest;
import warmside.v1.Value;
import warmside.v1.ValueServiceGrpc;
import warmside.v1.Verdict;

/** One namespace, through this host's sidecar. Threads can share it. */
public final class Cache implements AutoCloseable {
  private static final System.Logger LOG = System.getLogger(Cache.class.getName());
  // A write can wait one lease (3 s) for a dead host.
  private static final long CALL_SECONDS = 10;
  // A read can wait 30 s for an origin that is waking up.
  private static final long FILE_SECONDS = 60;
  // A claim that is waiting gets a message at least every second.
  static final long SILENCE_SECONDS = 3;

  private final ManagedChannel channel;
  private final String namespace;

  /** Connects at the first call, and again after a failure. */
  public Cache(Path socket, String namespace) {
    this.channel = connect(socket);
    this.namespace = namespace;
  }

  static ManagedChannel connect(Path socket) {
    String target = "unix://" + socket.toUri().getRawPath();
    return Grpc.newChannelBuilder(target, InsecureChannelCredentials.create())
        // The default is the socket's path, which HTTP/2 does not allow and fast.sock refuses.
        .overrideAuthority("localhost")
        // The default of 4 MiB is less than the largest value.
        .maxInboundMessageSize(64 << 20)
        .build();
  }

  /** Returns the key's value, or nothing on a miss. */
  public Optional<Value> get(String key) throws StatusException {
    GetResponse reply =
        values().get(GetRequest.newBuilder().setNamespace(namespace).setKey(key).build());
    return reply.hasEntry() ? Optional.of(reply.getEntry().getValue()) : Optional.empty();
  }

  /** Writes the key. A write that failed may have been applied, so this does not retry. */
  public void set(String key, Value value, Duration ttl) throws StatusException {
    values().set(setRequest(key, value, ttl).build());
  }

  /**
   * Returns the key's value. On a miss, one caller in the fleet computes it, and the others wait.
   * If the cache is down or silent, each caller computes.
   *
   * @throws IllegalStateException if another caller's failure has started a cooldown
   */
  public Value getOrCompute(String key, Duration ttl, Supplier<Value> work)
      throws InterruptedException {
    // No deadline, because the claim lasts only as long as its stream.
    var claim =
        ComputeServiceGrpc.newBlockingV2Stub(channel)
            .claim(ClaimRequest.newBuilder().setNamespace(namespace).addKeys(key).build());
    try {
      ClaimResponse reply;
      try {
        reply = awaitVerdict(claim);
      } catch (StatusException | TimeoutException e) {
        LOG.log(WARNING, "computing without the cache: " + e);
        claim.cancel("computing without the cache", null);
        return work.get();
      }
      Verdict verdict = reply.getVerdicts(0);
      return switch (verdict.getKind()) {
        case VERDICT_KIND_HIT -> verdict.getEntry().getValue();
        case VERDICT_KIND_COMPUTE -> computeAndStore(key, ttl, work, reply.getToken());
        default -> throw new IllegalStateException(verdict.getKind() + ": " + verdict.getReason());
      };
    } finally {
      claim.cancel("done", null);
    }
  }

  private static ClaimResponse awaitVerdict(BlockingClientCall<?, ClaimResponse> claim)
      throws InterruptedException, StatusException, TimeoutException {
    while (true) {
      ClaimResponse reply = claim.read(SILENCE_SECONDS, SECONDS);
      if (reply == null) {
        throw Status.INTERNAL.withDescription("the claim ended with no verdict").asException();
      }
      if (reply.getVerdictsCount() > 0) {
        return reply;
      }
    }
  }

  private Value computeAndStore(String key, Duration ttl, Supplier<Value> work, long token) {
    Value value;
    try {
      value = work.get();
    } catch (RuntimeException failure) {
      var release = ReleaseRequest.newBuilder().setNamespace(namespace).addKeys(key);
      try {
        ComputeServiceGrpc.newBlockingV2Stub(channel)
            .withDeadlineAfter(CALL_SECONDS, SECONDS)
            .release(release.setToken(token).build());
      } catch (StatusException e) {
        failure.addSuppressed(e);
      }
      throw failure;
    }
    try {
      // With the token, a result cannot replace a write or a delete that came during the work.
      values().set(setRequest(key, value, ttl).setIfClaimed(token).build());
    } catch (StatusException e) {
      LOG.log(WARNING, "the result may not be stored: " + e);
    }
    return value;
  }

  /** Copies a range of one version of a file. A length of 0 reads to the end. */
  public void readFile(String path, long offset, long length, OutputStream out)
      throws InterruptedException, IOException, StatusException {
    var request = ReadRequest.newBuilder().setPath(path).setOffset(offset).setLength(length);
    var pieces =
        FileServiceGrpc.newBlockingV2Stub(channel)
            .withDeadlineAfter(FILE_SECONDS, SECONDS)
            .read(request.build());
    try {
      while (pieces.hasNext()) {
        pieces.read().getData().writeTo(out);
      }
    } finally {
      pieces.cancel("done", null);
    }
  }

  /** Lets running calls finish for a while, and then cancels them. */
  @Override
  public void close() {
    try {
      channel.shutdown().awaitTermination(CALL_SECONDS, SECONDS);
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    } finally {
      channel.shutdownNow();
    }
  }

  // A deadline counts from when it is set, so each call needs a new stub.
  private ValueServiceGrpc.ValueServiceBlockingV2Stub values() {
    return ValueServiceGrpc.newBlockingV2Stub(channel).withDeadlineAfter(CALL_SECONDS, SECONDS);
  }

  private SetRequest.Builder setRequest(String key, Value value, Duration ttl) {
    return SetRequest.newBuilder()
        .setNamespace(namespace)
        .setKey(key)
        .setValue(value)
        .setTtl(
            com.google.protobuf.Duration.newBuilder()
                .setSeconds(ttl.getSeconds())
                .setNanos(ttl.getNano()));
  }
}
