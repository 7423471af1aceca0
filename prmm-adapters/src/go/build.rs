//! What Go's linker has written into a program about its build.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::executable::Executable;
use crate::system_calls::File;

/// `GOMEMLIMIT` came with Go 1.19.
const OLDEST_MINOR: u32 = 19;
/// The magic, two bytes of flags, and room for pointers that are no longer used.
const HEADER_BYTES: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub struct Build {
    /// The 22 of Go 1.22; `None` before 1.18, which kept it elsewhere.
    pub minor: Option<u32>,
    pub has_module: bool,
    pub is_static: bool,
}

pub fn open(path: &Path) -> Option<File> {
    File::open(&CString::new(path.as_os_str().as_bytes()).ok()?).ok()
}

impl Build {
    /// `None` unless it is a Go program.
    pub fn of(file: &File) -> Option<Self> {
        let executable = Executable::new(file)?;
        let (offset, size) = executable.go_build_info()?;
        let blocks = (0..size.min(1 << 20)).step_by(4096);
        let bytes: Vec<u8> =
            blocks.flat_map(|at| file.read::<4096>(offset.wrapping_add(at))).collect();
        Some(Self::parse(bytes.get(..size as usize).unwrap_or(&bytes), executable.is_static()))
    }

    /// After the header come the version and the list of modules, each after its length.
    fn parse(bytes: &[u8], is_static: bool) -> Self {
        let text = String::from_utf8_lossy(bytes.get(HEADER_BYTES..).unwrap_or_default());
        let minor = || {
            let length = usize::from(*bytes.get(HEADER_BYTES)?);
            let (_, rest) = text.get(1..=length)?.split_once("go1.")?;
            rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
        };
        Self { minor: minor(), has_module: text.contains("\ndep\tprmm\t"), is_static }
    }

    /// An error says why it needs no keeper, or can have none.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self { has_module: true, .. } => Err("it imports prmm, and so joins by itself".into()),
            Self { minor: Some(OLDEST_MINOR..), .. } => Ok(()),
            _ => Err(format!("its Go is older than 1.{OLDEST_MINOR}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_and_the_module_are_read_and_nothing_else_is_taken_for_them() {
        let parsed = |version: &str, modules: &str| {
            let text = format!("{:32}{}{version}1{modules}", "", version.len() as u8 as char);
            let build = Build::parse(text.as_bytes(), true);
            (build.minor, build.has_module)
        };
        assert_eq!(parsed("go1.19", "path\tx\ndep\tprmm\tv0.0.0\n"), (Some(19), true));
        assert_eq!(parsed("go1.27.3 X:a", "path\tprmm\ndep\tprmmx\tv1\n"), (Some(27), false));
        assert_eq!(parsed("devel go1.28-abc", ""), (Some(28), false));
        assert_eq!(Build::parse(&[0; 32], true).check(), Err("its Go is older than 1.19".into()));
    }
}
