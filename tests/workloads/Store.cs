// The store workload for Mono; see README.md.
using System;
using System.Diagnostics;

static class Store {
    sealed class Node {
        public long Value;
        public Node Next;
    }

    const int ListsAMib = 512;
    static Node[] store = new Node[0];
    static long seed = 1;

    static Node Build(long value) {
        Node list = null;
        for (int n = 0; n < 64; n++) list = new Node { Value = value + n, Next = list };
        return list;
    }

    static long Unit(long checksum) {
        for (int n = 0; n < 1000; n++) {
            seed = seed * 48271 % 2147483647;
            long at = seed % store.Length, sum = 0;
            for (Node node = store[at]; node != null; node = node.Next) sum += node.Value;
            Node list = Build(sum % 1000);
            if (n % 4 == 0) store[at] = list;
            checksum = (checksum + sum + list.Value) % 1000000007;
        }
        return checksum;
    }

    static void Main() {
        Console.WriteLine("ready");
        for (string line; (line = Console.ReadLine()) != null;) {
            string[] words = line.Split(' ');
            int kept = store.Length;
            int size = int.Parse(words[1]) * ListsAMib;
            if (size < kept) Array.Clear(store, size, kept - size);
            Array.Resize(ref store, size);
            for (int at = kept; at < store.Length; at++) store[at] = Build(at);
            long checksum = 0, pause = 0;
            for (int left = int.Parse(words[2]); left > 0; left--) {
                Stopwatch watch = Stopwatch.StartNew();
                checksum = Unit(checksum);
                pause = Math.Max(pause, watch.ElapsedMilliseconds);
            }
            Console.WriteLine("work {0} {1}", checksum, pause);
        }
    }
}
