package warmside.example;

import java.nio.file.Path;
import java.time.Duration;
import warmside.v1.Value;

/** A set, a get, a computation and a file range. */
public final class Example {
  private Example() {}

  /** Takes the path of one of the sidecar's sockets. */
  public static void main(String[] args) throws Exception {
    if (args.length != 1 || args[0].isEmpty()) {
      System.err.println("usage: Example RUN_DIR/fast.sock");
      System.exit(2);
    }
    try (Cache cache = new Cache(Path.of(args[0]), "default")) {
      cache.set("greeting", text("hello"), Duration.ofMinutes(10));
      System.out.println(cache.get("greeting").map(Value::getText).orElse("a miss"));

      Value answer = cache.getOrCompute("why", Duration.ofHours(1), () -> text("a costly answer"));
      System.out.println(answer.getText());

      cache.readFile("film.mp4", 2, 4, System.out);
      System.out.println();
    }
  }

  static Value text(String text) {
    return Value.newBuilder().setText(text).build();
  }
}
