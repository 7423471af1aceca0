// Every runtime, by its folder, with a symbol that only a process of that runtime has. A process
// with several is the first's. This crate and the preload each have a `runtimes!` of their own.
runtimes! {
    erlang: c"erl_start",
    hotspot: c"JLI_Launch",
    mono: c"mono_main",
    node: c"_ZN4node5StartEiPPc",
    boehm: c"GC_gcollect_and_unmap",
}
