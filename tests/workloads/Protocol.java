import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.util.concurrent.atomic.AtomicLong;

/** Reads the orders that README.md describes, and measures pauses with a thread that sleeps. */
final class Protocol {
    interface Work {
        long run(int liveMib, int units) throws Exception;
    }

    private static final AtomicLong longestPauseMs = new AtomicLong();
    /** It has no name, so it lasts for as long as it is open. */
    private static FileChannel filled;

    private Protocol() {}

    /** A collector may hold up only the threads that allocate, so a program reports its own steps too. */
    static void heldSince(long nanoTime) {
        longestPauseMs.accumulateAndGet((System.nanoTime() - nanoTime) / 1_000_000, Math::max);
    }

    private static void measurePauses() {
        try {
            while (true) {
                long began = System.nanoTime();
                Thread.sleep(5);
                heldSince(began + 5_000_000);
            }
        } catch (InterruptedException ignored) {
            Thread.currentThread().interrupt();
        }
    }

    private static void fill(int mib, Path folder) {
        try {
            Path file = Files.createTempFile(folder, "fill", null);
            filled = FileChannel.open(file, StandardOpenOption.WRITE);
            Files.delete(file);
            ByteBuffer piece = ByteBuffer.allocateDirect(1 << 20);
            for (long left = (long) mib << 20; left > 0; ) left -= filled.write(piece.clear());
            System.out.println("fill");
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    static void serve(String greeting, Work work) throws Exception {
        Thread meter = new Thread(Protocol::measurePauses);
        meter.setDaemon(true);
        meter.start();
        System.out.println(greeting);
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            String[] words = line.split(" ");
            if (words[0].equals("fill")) {
                new Thread(() -> fill(Integer.parseInt(words[1]), Path.of(words[2])), "filler").start();
                continue;
            }
            long checksum = work.run(Integer.parseInt(words[1]), Integer.parseInt(words[2]));
            System.out.println("work " + checksum + " " + longestPauseMs.getAndSet(0));
        }
    }
}
