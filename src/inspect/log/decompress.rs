//! Opens a log by what its first bytes say it is: plain, gzip or zstd.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;
use std::rc::Rc;

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

const BUFFER: usize = 64 << 10;

pub struct Input {
    pub text: Box<dyn BufRead>,
    /// A regular file that is not compressed, so that an offset in the text is one in the file.
    pub is_seekable: bool,
}

struct Counted(File, Rc<Cell<u64>>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.set(self.1.get() + len as u64);
        Ok(len)
    }
}

/// Only a seekable log has an `offset` above zero. Bytes read from the file are added to `bytes_read`.
pub fn open(path: &Path, offset: u64, bytes_read: Rc<Cell<u64>>) -> io::Result<Input> {
    let mut file = File::open(path)?;
    let mut magic = Vec::new();
    match offset {
        0 => _ = (&file).take(4).read_to_end(&mut magic)?,
        _ => _ = file.seek(SeekFrom::Start(offset))?,
    }
    let is_seekable = file.metadata()?.is_file();
    let whole = io::Cursor::new(magic.clone()).chain(Counted(file, bytes_read));
    let stored = BufReader::with_capacity(BUFFER, whole);
    let refuse = |why| Err(io::Error::new(io::ErrorKind::InvalidData, why));
    let decoder: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(stored)),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd {
            stored,
            frame: None,
        }),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
            return refuse("it is UTF-16 or UTF-32; convert it to UTF-8, as with iconv");
        }
        [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
            return refuse("only gzip and zstd are read as they are; unpack it first");
        }
        _ => {
            let text = Box::new(stored);
            return Ok(Input { text, is_seekable });
        }
    };
    Ok(Input {
        text: Box::new(BufReader::with_capacity(BUFFER, decoder)),
        is_seekable: false,
    })
}

/// Any number of frames, as `cat` and `pzstd` make them.
struct Zstd<R> {
    stored: R,
    frame: Option<FrameDecoder>,
}

impl<R: BufRead> Zstd<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        let mut frame = FrameDecoder::new();
        match frame.init(&mut self.stored) {
            Ok(()) => self.frame = Some(frame),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => _ = io::copy(&mut (&mut self.stored).take(length.into()), &mut io::sink())?,
            Err(error) => return Err(io::Error::other(error)),
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match &mut self.frame {
                None if self.stored.fill_buf()?.is_empty() => return Ok(0),
                None => self.start_frame()?,
                Some(frame) if frame.can_collect() > 0 => return frame.read(buffer),
                Some(frame) if frame.is_finished() => {
                    let stated = frame.get_checksum_from_data();
                    if stated.is_some() && stated != frame.get_calculated_checksum() {
                        return Err(io::Error::other("the zstd checksum does not match"));
                    }
                    self.frame = None;
                }
                Some(frame) => {
                    frame
                        .decode_blocks(&mut self.stored, BlockDecodingStrategy::UptoBlocks(1))
                        .map_err(io::Error::other)?;
                }
            }
        }
    }
}
