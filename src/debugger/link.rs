//! The connection to the debugger. No wait on it outlasts an interruption of the job.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use frugal_kernel::files::Access;
use gdbstub::conn::Connection;

const GLANCE: Duration = Duration::from_millis(20);

pub(super) struct Link {
    from: BufReader<TcpStream>,
    to: BufWriter<TcpStream>,
    access: Access,
}

fn is_no_news(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

impl Link {
    /// `None` if the job is interrupted first.
    pub fn accept(listener: &TcpListener, access: &Access) -> io::Result<Option<Self>> {
        listener.set_nonblocking(true)?;
        while access.interruption().is_none() {
            match listener.accept() {
                Ok((stream, _)) => {
                    stream.set_nodelay(true)?;
                    stream.set_read_timeout(Some(GLANCE))?;
                    let (from, to) = (BufReader::new(stream.try_clone()?), BufWriter::new(stream));
                    return Ok(Some(Self { from, to, access: access.clone() }));
                }
                Err(error) if is_no_news(&error) => std::thread::sleep(GLANCE),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn next(&mut self) -> io::Result<Option<u8>> {
        match self.from.fill_buf() {
            Ok([]) => Err(io::Error::other("it closed the connection")),
            Ok(&[byte, ..]) => {
                self.from.consume(1);
                Ok(Some(byte))
            }
            Err(error) if is_no_news(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The next byte, if one has come.
    pub fn poll(&mut self) -> io::Result<Option<u8>> {
        self.to.flush()?;
        self.from.get_ref().set_nonblocking(true)?;
        let byte = self.next();
        self.from.get_ref().set_nonblocking(false).and(byte)
    }

    /// The next byte; `None` if the job is interrupted first.
    pub fn wait(&mut self) -> io::Result<Option<u8>> {
        self.to.flush()?;
        while self.access.interruption().is_none() {
            if let Some(byte) = self.next()? {
                return Ok(Some(byte));
            }
        }
        Ok(None)
    }

    pub fn send(&mut self, packet: &str) -> io::Result<()> {
        write!(self.to, "${packet}#{:02x}", packet.bytes().fold(0, u8::wrapping_add))?;
        self.to.flush()
    }

    /// Shows text on the debugger's console. That is allowed only while the program runs.
    pub fn tell(&mut self, text: &str) -> io::Result<()> {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        text.as_bytes().chunks(128).try_for_each(|piece| self.send(&format!("O{}", hex(piece))))
    }
}

impl Connection for Link {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.to.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}
