import java.util.Arrays;

/** The store workload for the JVM; see README.md. */
public final class Store {
    private static final class Node {
        final long value;
        final Node next;

        Node(long value, Node next) {
            this.value = value;
            this.next = next;
        }
    }

    private static final int LISTS_A_MIB = 680;
    private static Node[] store = {};
    private static long seed = 1;

    private Store() {}

    private static Node build(long value) {
        Node list = null;
        for (int n = 0; n < 64; n++) list = new Node(value + n, list);
        return list;
    }

    private static Node reverse(Node list) {
        Node reversed = null;
        for (; list != null; list = list.next) reversed = new Node(list.value, reversed);
        return reversed;
    }

    static synchronized long work(int liveMib, int units) {
        int kept = store.length;
        if (kept != liveMib * LISTS_A_MIB) store = Arrays.copyOf(store, liveMib * LISTS_A_MIB);
        for (int at = kept; at < store.length; at++) store[at] = build(at);
        return work(units);
    }

    static synchronized long work(int units) {
        long checksum = 0;
        long began = System.nanoTime();
        for (int n = 0; n < units * 1000; n++) {
            seed = seed * 48271 % 2147483647;
            int at = (int) (seed % store.length);
            long sum = 0;
            for (Node node = reverse(reverse(store[at])); node != null; node = node.next) sum += node.value;
            Node list = reverse(build(sum % 1000));
            if (n % 32 == 0) store[at] = list;
            checksum = (checksum + sum + list.value) % 1000000007;
            if (n % 100 == 99) {
                Protocol.heldSince(began);
                began = System.nanoTime();
            }
        }
        return checksum;
    }

    public static void main(String[] arguments) throws Exception {
        Protocol.serve("ready", Store::work);
    }
}
