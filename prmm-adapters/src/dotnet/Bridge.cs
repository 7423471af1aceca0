// What the adapter calls in the runtime. `cargo xtask build-dotnet` makes bridge.dll of this.
using System;
using System.Runtime.InteropServices;

namespace Prmm;

/// <summary>An exception that left one of these would end the process.</summary>
internal static unsafe class Bridge
{
    [UnmanagedCallersOnly]
    public static long Collections() => GC.CollectionCount(0);

    /// <summary>Fills <c>Figures</c> of mod.rs, for the last collection. Gives 0 if it cannot.</summary>
    [UnmanagedCallersOnly]
    public static int Read(long* figures)
    {
        try
        {
            GCMemoryInfo last = GC.GetGCMemoryInfo();
            figures[0] = last.TotalCommittedBytes;
            figures[1] = last.HeapSizeBytes - last.FragmentedBytes;
            figures[2] = last.Generation == GC.MaxGeneration ? 1 : 0;
            figures[3] = GC.GetTotalAllocatedBytes();
            figures[4] = GC.GetTotalPauseDuration().Ticks * 100;
            return 1;
        }
        catch (Exception)
        {
            return 0;
        }
    }

    /// <summary>Compacts, and gives back all that is free. Gives 0 if it may not.</summary>
    [UnmanagedCallersOnly]
    public static int Collect()
    {
        try
        {
            // A collection would end such a region, and the program's own call to end it would throw.
            if (System.Runtime.GCSettings.LatencyMode == System.Runtime.GCLatencyMode.NoGCRegion)
            {
                return 0;
            }
            GC.Collect(GC.MaxGeneration, GCCollectionMode.Aggressive, blocking: true, compacting: true);
            return 1;
        }
        catch (Exception)
        {
            return 0;
        }
    }

    /// <summary>Has the runtime read its container's limit again. Gives 0 if its heap is too large for that.</summary>
    [UnmanagedCallersOnly]
    public static int Refresh()
    {
        try
        {
            GC.RefreshMemoryLimit();
            return 1;
        }
        catch (Exception)
        {
            return 0;
        }
    }
}
