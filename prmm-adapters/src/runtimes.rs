// Every runtime that an adapter joins from within, by its folder, with the signs of its process. One
// with several runtimes' is the first's. This crate and the preload each have a `runtimes!` of their own.
runtimes! {
    erlang: [Sign::Symbol(c"erl_drv_init_ack")],
    hotspot: [Sign::Symbol(c"JLI_Launch")],
    mono: [Sign::Symbol(c"mono_main")],
    node: [Sign::Symbol(c"_ZN4node5StartEiPPc")],
    dotnet: [Sign::Text(b"hostfxr_main_startupinfo")],
    boehm: [Sign::Symbol(c"GC_gcollect_and_unmap")],
    malloc: [Sign::Symbol(c"Py_BytesMain"), Sign::Symbol(c"ruby_run_node")],
}
