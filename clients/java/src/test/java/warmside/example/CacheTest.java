package warmside.example;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static warmside.example.ContractTest.verdict;
import static warmside.example.Example.text;

import io.grpc.ManagedChannel;
import io.grpc.stub.BlockingClientCall;
import java.net.StandardProtocolFamily;
import java.net.UnixDomainSocketAddress;
import java.nio.channels.ServerSocketChannel;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Optional;
import java.util.UUID;
import java.util.concurrent.FutureTask;
import java.util.function.Supplier;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Assertions;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.api.condition.EnabledIfSystemProperty;
import org.junit.jupiter.api.io.TempDir;
import warmside.v1.ClaimRequest;
import warmside.v1.ClaimResponse;
import warmside.v1.ComputeServiceGrpc;
import warmside.v1.ReleaseRequest;
import warmside.v1.Value;

/** The example's claims follow the rules of compute.proto. */
@EnabledIfSystemProperty(named = "warmside.runDir", matches = ".+")
@Timeout(60)
class CacheTest {
  private static final Duration TTL = Duration.ofMinutes(1);
  private static final Supplier<Value> NEVER = () -> Assertions.fail("this must not be computed");

  private final String namespace = "java-" + UUID.randomUUID();
  private final Path socket = Path.of(System.getProperty("warmside.runDir"), "fast.sock");
  private final Cache cache = new Cache(socket, namespace);
  private final ManagedChannel other = Cache.connect(socket);

  @AfterEach
  void disconnect() {
    other.shutdownNow();
    cache.close();
  }

  @Test
  void computesOnce() throws Exception {
    assertEquals(Optional.empty(), cache.get("k"));
    assertEquals(text("v"), cache.getOrCompute("k", TTL, () -> text("v")));
    assertEquals(text("v"), cache.getOrCompute("k", TTL, NEVER));
  }

  @Test
  void waitsForSlowComputation() throws Exception {
    verdict(claim());
    var waiter = new FutureTask<>(() -> cache.getOrCompute("k", TTL, NEVER));
    new Thread(waiter).start();
    // The wait must outlast the limit on silence.
    var observer = claim();
    long end = System.nanoTime() + Duration.ofSeconds(Cache.SILENCE_SECONDS + 1).toNanos();
    while (System.nanoTime() - end < 0) {
      assertEquals(0, observer.read().getVerdictsCount());
    }
    cache.set("k", text("theirs"), TTL);
    assertEquals(text("theirs"), waiter.get());
  }

  @Test
  void keepsWriteMadeDuringWork() throws Exception {
    Supplier<Value> work =
        () -> {
          Assertions.assertDoesNotThrow(() -> cache.set("k", text("newer"), TTL));
          return text("older");
        };
    assertEquals(text("older"), cache.getOrCompute("k", TTL, work));
    assertEquals(Optional.of(text("newer")), cache.get("k"));
  }

  @Test
  void failedWorkFreesKey() throws Exception {
    var failure = new ArithmeticException();
    Supplier<Value> work =
        () -> {
          throw failure;
        };
    assertSame(failure, assertThrows(Exception.class, () -> cache.getOrCompute("k", TTL, work)));
    assertEquals(0, failure.getSuppressed().length);
    assertEquals(text("v"), cache.getOrCompute("k", TTL, () -> text("v")));
  }

  @Test
  void resultThatCannotBeStoredIsReturnedAndFreesKey() throws Exception {
    Value refused = Value.newBuilder().setJson("{").build();
    assertEquals(refused, cache.getOrCompute("k", TTL, () -> refused));
    // Only the cancellation of the first stream lets this claim through.
    assertEquals(text("v"), cache.getOrCompute("k", TTL, () -> text("v")));
  }

  @Test
  void respectsCooldown() throws Exception {
    ComputeServiceGrpc.newBlockingV2Stub(other)
        .release(
            ReleaseRequest.newBuilder()
                .setNamespace(namespace)
                .addKeys("k")
                .setToken(verdict(claim()).getToken())
                .setCooldown(com.google.protobuf.Duration.newBuilder().setSeconds(60))
                .setReason("over quota")
                .build());
    var e = assertThrows(IllegalStateException.class, () -> cache.getOrCompute("k", TTL, NEVER));
    assertTrue(e.getMessage().endsWith("over quota"), e.getMessage());
  }

  @Test
  void computesIfSidecarIsDown(@TempDir Path folder) throws Exception {
    try (Cache down = new Cache(folder.resolve("fast.sock"), namespace)) {
      assertEquals(text("v"), down.getOrCompute("k", TTL, () -> text("v")));
    }
  }

  @Test
  void computesIfSidecarIsSilent(@TempDir Path folder) throws Exception {
    Path path = folder.resolve("fast.sock");
    try (Cache silent = new Cache(path, namespace);
        var listener = ServerSocketChannel.open(StandardProtocolFamily.UNIX)) {
      listener.bind(UnixDomainSocketAddress.of(path));
      assertEquals(text("v"), silent.getOrCompute("k", TTL, () -> text("v")));
    }
  }

  private BlockingClientCall<?, ClaimResponse> claim() {
    return ComputeServiceGrpc.newBlockingV2Stub(other)
        .claim(ClaimRequest.newBuilder().setNamespace(namespace).addKeys("k").build());
  }
}
