//! Large binaries, which are counted and never traced (section 4.2).

/// An object that refers to a large binary. Each space keeps a list of its own.
#[derive(Clone, Copy, Debug)]
pub struct Handle {
    pub address: usize,
    pub id: usize,
}

#[derive(Default)]
pub struct Binary {
    pub bytes: Vec<u8>,
    pub handles: usize,
}

#[derive(Default)]
pub struct Binaries {
    pub all: Vec<Binary>,
    free: Vec<usize>,
    pub bytes: usize,
}

impl Binaries {
    /// The caller makes its first handle.
    pub fn add(&mut self, bytes: Vec<u8>) -> usize {
        let id = self.free.pop().unwrap_or_else(|| {
            self.all.push(Binary::default());
            self.all.len() - 1
        });
        self.bytes += bytes.len();
        self.all[id].bytes = bytes;
        id
    }

    /// Gives the bytes that this freed.
    pub fn release(&mut self, handle: Handle) -> usize {
        let binary = &mut self.all[handle.id];
        binary.handles -= 1;
        if binary.handles > 0 {
            return 0;
        }
        let freed = std::mem::take(&mut binary.bytes).len();
        self.bytes -= freed;
        self.free.push(handle.id);
        freed
    }
}
