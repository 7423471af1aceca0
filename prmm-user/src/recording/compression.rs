//! Opens a recording that gzip, zstd or xz has compressed, whatever it is called.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

pub type Input = Box<dyn BufRead>;

const BUFFER_BYTES: usize = 1 << 18;

pub fn unpacked(file: impl Read + 'static) -> io::Result<Input> {
    let mut input: Input = Box::new(BufReader::with_capacity(BUFFER_BYTES, file));
    let decoder: Box<dyn Read> = match input.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Frames::Between(input))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new(input, true)),
        _ => return Ok(input),
    };
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, decoder)))
}

/// A zstd file is any number of frames, and the decoder reads one.
enum Frames {
    Between(Input),
    Within(Box<StreamingDecoder<Input, FrameDecoder>>),
    Ended,
}

impl Frames {
    fn next(mut input: Input) -> io::Result<Self> {
        match input.fill_buf()? {
            [] => Ok(Self::Ended),
            // A frame that holds no data gives its length.
            [0x50..=0x5f, ..] => {
                let mut header = [[0; 4]; 2];
                input.read_exact(header.as_flattened_mut())?;
                io::copy(
                    &mut (&mut input).take(u32::from_le_bytes(header[1]).into()),
                    &mut io::sink(),
                )?;
                Ok(Self::Between(input))
            }
            _ => {
                Ok(Self::Within(Box::new(StreamingDecoder::new(input).map_err(io::Error::other)?)))
            }
        }
    }
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match std::mem::replace(self, Self::Ended) {
                Self::Ended => return Ok(0),
                Self::Between(input) => *self = Self::next(input)?,
                Self::Within(mut frame) => match frame.read(buffer)? {
                    0 if !buffer.is_empty() => *self = Self::Between(frame.into_inner()),
                    length => {
                        *self = Self::Within(frame);
                        return Ok(length);
                    }
                },
            }
        }
    }
}
