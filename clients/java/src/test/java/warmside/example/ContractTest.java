package warmside.example;

import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;
import static java.util.stream.Collectors.toMap;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static warmside.example.Example.text;

import com.google.protobuf.ByteString;
import com.google.protobuf.Duration;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.Status.Code;
import io.grpc.StatusException;
import io.grpc.health.v1.HealthCheckRequest;
import io.grpc.health.v1.HealthCheckResponse.ServingStatus;
import io.grpc.health.v1.HealthGrpc;
import io.grpc.stub.BlockingClientCall;
import java.io.ByteArrayOutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.UUID;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.api.condition.EnabledIfSystemProperty;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.params.ParameterizedClass;
import org.junit.jupiter.params.provider.ValueSource;
import warmside.v1.AcquireLockRequest;
import warmside.v1.ClaimRequest;
import warmside.v1.ClaimResponse;
import warmside.v1.ComputeServiceGrpc;
import warmside.v1.DeleteManyRequest;
import warmside.v1.DeleteRequest;
import warmside.v1.Entry;
import warmside.v1.EventKind;
import warmside.v1.FileServiceGrpc;
import warmside.v1.GetManyRequest;
import warmside.v1.GetRequest;
import warmside.v1.InvalidateRequest;
import warmside.v1.Item;
import warmside.v1.LockServiceGrpc;
import warmside.v1.PipelineAnswer;
import warmside.v1.PipelineCall;
import warmside.v1.PipelineRequest;
import warmside.v1.PipelineServiceGrpc;
import warmside.v1.ReadRequest;
import warmside.v1.ReleaseLockRequest;
import warmside.v1.RenewLockRequest;
import warmside.v1.SetManyRequest;
import warmside.v1.SetRequest;
import warmside.v1.SetResponse;
import warmside.v1.Value;
import warmside.v1.ValueServiceGrpc;
import warmside.v1.VerdictKind;
import warmside.v1.WatchRequest;
import warmside.v1.WatchResponse;

/** The contract's main cases, by the generated stubs alone, on both sockets of a sidecar. */
@EnabledIfSystemProperty(named = "warmside.runDir", matches = ".+")
@ParameterizedClass
@ValueSource(strings = {"fast.sock", "sidecar.sock"})
@Timeout(60)
class ContractTest {
  private final String namespace = "java-" + UUID.randomUUID();
  private final Path socket;
  private final ManagedChannel channel;
  private final ValueServiceGrpc.ValueServiceBlockingV2Stub values;
  private final LockServiceGrpc.LockServiceBlockingV2Stub locks;

  ContractTest(String name) {
    socket = Path.of(System.getProperty("warmside.runDir"), name);
    channel = Cache.connect(socket);
    values = ValueServiceGrpc.newBlockingV2Stub(channel);
    locks = LockServiceGrpc.newBlockingV2Stub(channel);
  }

  @AfterEach
  void disconnect() throws Exception {
    assertTrue(channel.shutdownNow().awaitTermination(10, SECONDS));
  }

  @Test
  void setGetAndMiss() throws Exception {
    assertFalse(values.get(get("k")).hasEntry());
    var ttl = Duration.newBuilder().setSeconds(90).build();
    SetResponse written = values.set(set("k", text("안녕")).setTtl(ttl).addTags("t").build());
    Entry entry = values.get(get("k")).getEntry();
    assertEquals(text("안녕"), entry.getValue());
    assertEquals(written.getVersion(), entry.getVersion());
    assertEquals(ttl, entry.getTtl());

    assertFalse(values.set(set("k", text("no")).setIfAbsent(true).build()).getStored());
    var swap = set("k", text("")).setIfVersion(entry.getVersion()).addTags("t").build();
    assertTrue(values.set(swap).getStored());
    assertFalse(values.set(swap).getStored());
    assertEquals(text(""), read("k"));

    values.invalidate(InvalidateRequest.newBuilder().setNamespace(namespace).addTags("t").build());
    assertFalse(values.get(get("k")).hasEntry());
  }

  @Test
  void batches() throws Exception {
    Map<String, Value> expected = new HashMap<>();
    var batch = SetManyRequest.newBuilder().setNamespace(namespace);
    for (int i = 0; i < 999; i++) {
      expected.put("k" + i, text("v" + i));
      batch.addItems(Item.newBuilder().setKey("k" + i).setValue(text("v" + i)));
    }
    var results = values.setMany(batch.build()).getResultsList();
    assertEquals(999, results.stream().filter(SetResponse::getStored).count());

    var keys = GetManyRequest.newBuilder().setNamespace(namespace).addAllKeys(expected.keySet());
    var entries = values.getMany(keys.addKeys("absent").build()).getEntriesList();
    assertEquals(expected, entries.stream().collect(toMap(Entry::getKey, Entry::getValue)));

    var all = DeleteManyRequest.newBuilder().setNamespace(namespace).addAllKeys(keys.getKeysList());
    assertEquals(999, values.deleteMany(all.build()).getDeleted());
    assertEquals(0, values.getMany(keys.build()).getEntriesCount());
  }

  @Test
  void largestValue() throws Exception {
    Value largest = data(randomBytes(16 << 20));
    values.set(set("k", largest).build());
    assertTrue(largest.equals(read("k"))); // assertEquals would print 32 MiB.
    var tooLarge = set("k", data(new byte[(16 << 20) + 1])).build();
    assertTrue(
        fails(Code.INVALID_ARGUMENT, () -> values.set(tooLarge)).getMessage().contains("16 MiB"));
  }

  @Test
  void statusesAndTrailers() throws Exception {
    var refused = fails(Code.INVALID_ARGUMENT, () -> values.set(set("", text("v")).build()));
    assertTrue(refused.getMessage().contains("1,024"), refused.getMessage());
    assertEquals("not-applied", trailer(refused, "warmside-outcome"));

    var absent = ReadRequest.newBuilder().setPath("없음 100%.bin").build();
    var files = FileServiceGrpc.newBlockingV2Stub(channel);
    var missing = fails(Code.NOT_FOUND, () -> files.read(absent).read());
    assertTrue(missing.getMessage().contains(absent.getPath()), missing.getMessage());
  }

  @Test
  void deadlineEndsWait() throws Exception {
    locks.acquireLock(lock("first").build());
    var wait = lock("second").setWait(Duration.newBuilder().setSeconds(600)).build();
    fails(
        Code.DEADLINE_EXCEEDED, () -> locks.withDeadlineAfter(500, MILLISECONDS).acquireLock(wait));
    assertTrue(values.set(set("k", text("the channel still works")).build()).getStored());
  }

  @Test
  void cancellationHandsClaimOn() throws Exception {
    var holder = claim();
    ClaimResponse first = verdict(holder);
    assertEquals(VerdictKind.VERDICT_KIND_COMPUTE, first.getVerdicts(0).getKind());
    var heir = claim();
    assertEquals(0, heir.read().getVerdictsCount());

    holder.cancel("gave up", null);
    ClaimResponse second = verdict(heir);
    assertEquals(VerdictKind.VERDICT_KIND_COMPUTE, second.getVerdicts(0).getKind());
    var waiter = claim();
    assertEquals(0, waiter.read().getVerdictsCount());

    assertFalse(values.set(set("k", text("a")).setIfClaimed(first.getToken()).build()).getStored());
    assertTrue(values.set(set("k", text("b")).setIfClaimed(second.getToken()).build()).getStored());
    var hit = verdict(waiter).getVerdicts(0);
    assertEquals(VerdictKind.VERDICT_KIND_HIT, hit.getKind());
    assertEquals(text("b"), hit.getEntry().getValue());
  }

  @Test
  void pipeline() throws Exception {
    var stream = PipelineServiceGrpc.newBlockingV2Stub(channel).pipeline();
    var write = PipelineCall.newBuilder().setId(1).setSet(set("k", text("v")));
    stream.write(PipelineRequest.newBuilder().addCalls(write).build());
    assertTrue(stream.read().getAnswers(0).getSet().getStored());

    stream.write(
        PipelineRequest.newBuilder()
            .addCalls(PipelineCall.newBuilder().setId(2).setGet(get("k")))
            .addCalls(PipelineCall.newBuilder().setId(3).setGet(get("absent")))
            .addCalls(PipelineCall.newBuilder().setId(4).setGet(get("")))
            .build());
    stream.halfClose();
    Map<Long, PipelineAnswer> answers = new HashMap<>();
    while (stream.hasNext()) {
      stream.read().getAnswersList().forEach(answer -> answers.put(answer.getId(), answer));
    }
    assertEquals(3, answers.size());
    assertEquals(text("v"), answers.get(2L).getGet().getEntry().getValue());
    assertTrue(answers.get(3L).hasGet() && !answers.get(3L).getGet().hasEntry());
    assertEquals(Code.INVALID_ARGUMENT.value(), answers.get(4L).getFailure().getCode());
  }

  @Test
  void watch() throws Exception {
    var events = values.watch(WatchRequest.newBuilder().setNamespace(namespace).build());
    assertEquals(EventKind.EVENT_KIND_STARTED, events.read().getKind());
    var event = WatchResponse.newBuilder().setKey("k");
    event.setVersion(values.set(set("k", text("v")).build()).getVersion());
    assertEquals(event.setKind(EventKind.EVENT_KIND_SET).build(), events.read());
    values.delete(DeleteRequest.newBuilder().setNamespace(namespace).setKey("k").build());
    assertEquals(event.setKind(EventKind.EVENT_KIND_DELETED).clearVersion().build(), events.read());
  }

  @Test
  void lockExcludesAndFences() throws Exception {
    long token = locks.acquireLock(lock("first").build()).getLock().getToken();
    fails(Code.ABORTED, () -> locks.acquireLock(lock("second").build()));
    var release = ReleaseLockRequest.newBuilder().setNamespace(namespace).setKey("job");
    assertTrue(locks.releaseLock(release.setOwner("first").setToken(token).build()).getReleased());
    assertTrue(locks.acquireLock(lock("second").build()).getLock().getToken() > token);

    var renew = RenewLockRequest.newBuilder().setNamespace(namespace).setKey("job");
    renew.setOwner("first").setToken(token);
    var lost = fails(Code.ABORTED, () -> locks.renewLock(renew.build()));
    assertEquals("lock-lost", trailer(lost, "warmside-error"));
  }

  @Test
  void fileRanges() throws Exception {
    byte[] content = randomBytes(3 << 20);
    String path = namespace + ".bin";
    Files.write(Path.of(System.getProperty("warmside.origin"), path), content);
    assertArrayEquals(content, range(path, 0, 0));
    assertArrayEquals(
        Arrays.copyOfRange(content, 1_000_000, 2_200_000), range(path, 1_000_000, 1_200_000));
    assertEquals(3, range(path, content.length - 3, 99).length);
    assertEquals(0, range(path, 1L << 40, 1).length);
  }

  @Test
  void gzip() throws Exception {
    Value value = text("compressible ".repeat(100_000));
    values.withCompression("gzip").set(set("k", value).build());
    assertTrue(value.equals(values.withCompression("gzip").get(get("k")).getEntry().getValue()));
  }

  @Test
  void health() throws Exception {
    var health = HealthGrpc.newBlockingV2Stub(channel);
    for (String service : List.of("", ValueServiceGrpc.SERVICE_NAME)) {
      var request = HealthCheckRequest.newBuilder().setService(service).build();
      assertEquals(ServingStatus.SERVING, health.check(request).getStatus());
    }
    var unknown = HealthCheckRequest.newBuilder().setService("unknown").build();
    fails(Code.NOT_FOUND, () -> health.check(unknown));
  }

  @Test
  void onlyFastSocketNeedsAuthority() throws Exception {
    var plain =
        Grpc.newChannelBuilder("unix://" + socket, InsecureChannelCredentials.create()).build();
    try {
      var stub = ValueServiceGrpc.newBlockingV2Stub(plain);
      if (socket.endsWith("fast.sock")) {
        var refused = fails(Code.INTERNAL, () -> stub.get(get("k")));
        assertTrue(refused.getMessage().contains("PROTOCOL_ERROR"), refused.getMessage());
      } else {
        assertFalse(stub.get(get("k")).hasEntry());
      }
    } finally {
      plain.shutdownNow();
    }
  }

  /** The Python test writes these values before, and reads the copies afterwards. */
  @Test
  void valuesSharedWithPython() throws Exception {
    String shared = System.getProperty("warmside.namespace");
    var expected =
        Map.of(
            "text", text("안녕"),
            "bytes", data(new byte[] {0, -1}),
            "json", Value.newBuilder().setJson("{\"id\":9007199254740993}").build());
    for (var pair : expected.entrySet()) {
      var request = GetRequest.newBuilder().setNamespace(shared).setKey(pair.getKey());
      assertEquals(pair.getValue(), values.get(request.build()).getEntry().getValue());
      String key = socket.getFileName() + ":" + pair.getKey();
      values.set(set(key, pair.getValue()).setNamespace(shared).build());
    }
  }

  private GetRequest get(String key) {
    return GetRequest.newBuilder().setNamespace(namespace).setKey(key).build();
  }

  private Value read(String key) throws StatusException {
    return values.get(get(key)).getEntry().getValue();
  }

  private SetRequest.Builder set(String key, Value value) {
    return SetRequest.newBuilder().setNamespace(namespace).setKey(key).setValue(value);
  }

  private AcquireLockRequest.Builder lock(String owner) {
    return AcquireLockRequest.newBuilder().setNamespace(namespace).setKey("job").setOwner(owner);
  }

  private BlockingClientCall<?, ClaimResponse> claim() {
    return ComputeServiceGrpc.newBlockingV2Stub(channel)
        .claim(ClaimRequest.newBuilder().setNamespace(namespace).addKeys("k").build());
  }

  private byte[] range(String path, long offset, long length) throws Exception {
    var request = ReadRequest.newBuilder().setPath(path).setOffset(offset).setLength(length);
    var pieces = FileServiceGrpc.newBlockingV2Stub(channel).read(request.build());
    var bytes = new ByteArrayOutputStream();
    while (pieces.hasNext()) {
      var piece = pieces.read();
      assertEquals(offset + bytes.size(), piece.getOffset());
      piece.getData().writeTo(bytes);
    }
    return bytes.toByteArray();
  }

  static ClaimResponse verdict(BlockingClientCall<?, ClaimResponse> claim) throws Exception {
    ClaimResponse reply;
    do {
      reply = claim.read();
      assertNotNull(reply, "the claim ended with no verdict");
    } while (reply.getVerdictsCount() == 0);
    return reply;
  }

  private static StatusException fails(Code code, Executable call) {
    StatusException failure = assertThrows(StatusException.class, call);
    assertEquals(code, failure.getStatus().getCode(), failure.getMessage());
    return failure;
  }

  private static String trailer(StatusException failure, String name) {
    return failure.getTrailers().get(Metadata.Key.of(name, Metadata.ASCII_STRING_MARSHALLER));
  }

  private static Value data(byte[] bytes) {
    return Value.newBuilder().setData(ByteString.copyFrom(bytes)).build();
  }

  private static byte[] randomBytes(int size) {
    byte[] bytes = new byte[size];
    new Random(1).nextBytes(bytes);
    return bytes;
  }
}
