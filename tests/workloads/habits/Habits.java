import java.lang.management.ManagementFactory;
import java.lang.management.MemoryType;
import java.lang.ref.SoftReference;
import java.lang.ref.WeakReference;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;

/** Things that ordinary Java programs do. The first argument names one, and it prints a line. */
public final class Habits {
    private static final int MIB = 1 << 20;
    private static final int CHUNK = 64 << 10;
    private static volatile Object sink;

    private Habits() {}

    /** Makes chunks at about 500 MiB a second. */
    private static byte[] chunk(int count) throws InterruptedException {
        if (count % 8 == 0) Thread.sleep(1);
        return new byte[CHUNK];
    }

    private static List<byte[]> fill(long bytes) throws InterruptedException {
        List<byte[]> kept = new ArrayList<>();
        for (int n = 0; n < bytes / CHUNK; n++) kept.add(chunk(n));
        return kept;
    }

    /** Keeps so much live, and replaces it at random as fast as it can. */
    private static void churn(int liveMib, long totalMib) {
        byte[][] kept = new byte[liveMib * 1024][];
        Random random = new Random(7);
        for (long n = 0; n < totalMib * 1024; n++) {
            kept[n < kept.length ? (int) n : random.nextInt(kept.length)] = new byte[1008];
        }
    }

    /** Keeps what it makes until that is 90% of the maximum, and counts how often that is so. */
    private static int spills(int totalMib) throws InterruptedException {
        List<byte[]> kept = new ArrayList<>();
        int spills = 0;
        for (int n = 0; n < totalMib * (MIB / CHUNK); n++) {
            kept.add(chunk(n));
            if (kept.size() * 10L * CHUNK > 9 * Runtime.getRuntime().maxMemory()) {
                kept.clear();
                spills++;
            }
        }
        return spills;
    }

    private static void yieldOnVirtualThreads(int count) throws Exception {
        Object made = Executors.class.getMethod("newVirtualThreadPerTaskExecutor").invoke(null);
        try (AutoCloseable awaited = (AutoCloseable) made) {
            for (int n = 0; n < count; n++) {
                ((ExecutorService) awaited).execute(() -> {
                    for (int turn = 0; turn < 10; turn++) Thread.yield();
                });
            }
        }
    }

    /** The maximum in MiB, if all that the program can read of its heap agrees with that. */
    private static Object figures() {
        Runtime runtime = Runtime.getRuntime();
        long maximum = runtime.maxMemory();
        long bean = ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getMax();
        long pool = ManagementFactory.getMemoryPoolMXBeans().stream()
            .filter(it -> it.getType() == MemoryType.HEAP)
            .mapToLong(it -> it.getUsage().getMax()).max().orElseThrow();
        boolean agree = bean == maximum && pool <= maximum && runtime.totalMemory() <= maximum;
        return agree ? maximum / MIB : List.of(maximum, bean, pool, runtime.totalMemory());
    }

    /** Counts the old objects whose weak reference `System.gc` leaves, while the heap churns. */
    private static int weakReferencesLeft(int tries) throws InterruptedException {
        List<byte[]> kept = fill(20L * MIB);
        Object[] olds = new Object[tries];
        Arrays.setAll(olds, n -> new int[16]);
        System.gc();
        int left = 0;
        for (int n = 0; n < tries; n++) {
            sink = fill(n % 8 * 6L * MIB);
            WeakReference<Object> reference = new WeakReference<>(olds[n]);
            olds[n] = null;
            System.gc();
            if (reference.get() != null) left++;
        }
        sink = kept;
        return left;
    }

    private static Object run(String habit, int first, int second) throws Exception {
        long maximum = Runtime.getRuntime().maxMemory();
        switch (habit) {
            case "maximum":
                return maximum / MIB;
            case "figures":
                churn(first, second);
                return figures();
            case "outgrow":
                sink = fill((long) first * MIB);
                System.gc();
                return figures();
            case "weak":
                return weakReferencesLeft(first);
            case "outside":
            case "spill":
                List<ByteBuffer> buffers = new ArrayList<>();
                sink = buffers;
                while (buffers.size() < first) buffers.add(ByteBuffer.allocateDirect(MIB));
                Thread.sleep(200);
                if (habit.equals("spill")) return spills(second);
                return run(second == 0 ? "leak" : "spike", second, 0);
            case "surroundings":
                Thread.sleep(300);
                return List.of(ManagementFactory.getRuntimeMXBean().getInputArguments(), Thread.activeCount());
            case "direct":
                for (int n = 0; n < first; n++) sink = ByteBuffer.allocateDirect(MIB);
                break;
            case "soft":
                List<SoftReference<byte[]>> cache = new ArrayList<>();
                for (int n = 0; n < first * (MIB / CHUNK); n++) cache.add(new SoftReference<>(chunk(n)));
                break;
            case "cache":
                sink = fill(maximum * first / 100);
                Thread.sleep(500);
                break;
            case "spike":
                sink = new byte[first * MIB];
                break;
            case "leak":
                fill(Long.MAX_VALUE);
                break;
            case "churn":
                churn(first, second);
                break;
            case "cold":
                List<byte[]> cold = fill((long) first * MIB);
                System.err.println("filled");
                for (int n = 0; n < second * (MIB / CHUNK); n++) sink = chunk(n);
                sink = cold;
                break;
            case "gentle":
                for (int n = 0; n < first * (MIB / CHUNK); n++) sink = chunk(n);
                break;
            case "virtual":
                yieldOnVirtualThreads(first);
                break;
            default:
                throw new IllegalArgumentException(habit);
        }
        return "done";
    }

    public static void main(String[] words) throws Exception {
        int first = words.length > 1 ? Integer.parseInt(words[1]) : 0;
        int second = words.length > 2 ? Integer.parseInt(words[2]) : 0;
        try {
            System.out.println(run(words[0], first, second));
        } catch (OutOfMemoryError error) {
            System.out.println("refused");
        }
    }
}
