//! Offsets in the running kernel's structures, from its BTF.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use btf_rs::{Btf, Struct, Type};
use prmm_common::probe::Offsets;

/// Where the kernel publishes its BTF.
pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

/// The offsets that the probes and the self-check need.
pub struct Layout {
    /// For the probes. Those that only the scan uses are 0 if `scan` is an error.
    pub offsets: Offsets,
    /// For the scan's self-check, or why there can be no scan.
    pub scan: Result<PipeOffsets>,
}

/// The way from a pipe to the `struct page` of what was spliced into it.
#[derive(Clone, Copy)]
pub struct PipeOffsets {
    pub pipe_bufs: u32,
    pub buffer_page: u32,
}

impl Layout {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|error| {
            anyhow!(
                "cannot read the kernel's BTF at {} ({error}); boot a kernel built with \
                 CONFIG_DEBUG_INFO_BTF=y, or name its BTF with --btf",
                path.display()
            )
        })?;
        let btf = Btf::from_bytes(&bytes).map_err(|error| {
            anyhow!("{} is not BTF ({error}); name the running kernel's with --btf", path.display())
        })?;
        let types = Types(btf);
        let mut offsets = types.task_offsets()?;
        let scan = types.add_scan_offsets(&mut offsets);
        Ok(Self { offsets, scan })
    }
}

struct Types(Btf);

impl Types {
    fn task_offsets(&self) -> Result<Offsets> {
        let task = |member| self.offset("task_struct", member);
        Ok(Offsets {
            task_flags: task("flags")?,
            task_tgid: task("tgid")?,
            task_comm: task("comm")?,
            task_group_leader: task("group_leader")?,
            task_thread_pid: task("thread_pid")?,
            task_signal: task("signal")?,
            signal_live: self.offset("signal_struct", "live")?,
            pid_level: self.offset("pid", "level")?,
            pid_numbers: self.offset("pid", "numbers")?,
            upid_nr: self.offset("upid", "nr")?,
            upid_ns: self.offset("upid", "ns")?,
            upid_size: self.structure("upid")?.size() as u32,
            is_arm64: cfg!(target_arch = "aarch64").into(),
            ..bytemuck::Zeroable::zeroed()
        })
    }

    fn add_scan_offsets(&self, offsets: &mut Offsets) -> Result<PipeOffsets> {
        let page_size = self.structure("page")?.size() as u32;
        *offsets = Offsets {
            task_pid_links: self.offset("task_struct", "pid_links")?,
            task_mm: self.offset("task_struct", "mm")?,
            task_files: self.offset("task_struct", "files")?,
            pid_tasks: self.offset("pid", "tasks")?,
            files_fdt: self.offset("files_struct", "fdt")?,
            fdtable_fd: self.offset("fdtable", "fd")?,
            file_private_data: self.offset("file", "private_data")?,
            file_inode: self.offset("file", "f_inode")?,
            inode_private: self.offset("inode", "i_private")?,
            mm_pgd: self.offset("mm_struct", "pgd")?,
            page_size,
            page_compound_head: self.offset("page", "compound_head")?,
            page_mapping: self.offset("page", "mapping")?,
            page_mapcount: self.offset("page", "_mapcount")?,
            // Until Linux 6.2 the count is a member of the second `struct page`.
            folio_entire_mapcount: (self.offset("folio", "_entire_mapcount"))
                .or_else(|_| self.offset("page", "compound_mapcount").map(|at| page_size + at))?,
            ..*offsets
        };
        Ok(PipeOffsets {
            pipe_bufs: self.offset("pipe_inode_info", "bufs")?,
            buffer_page: self.offset("pipe_buffer", "page")?,
        })
    }

    fn structure(&self, name: &str) -> Result<Struct> {
        let named = self.0.resolve_types_by_name(name).unwrap_or_default();
        let found = named.into_iter().find_map(|found| match found {
            Type::Struct(structure) => Some(structure),
            _ => None,
        });
        found.with_context(|| format!("the kernel's BTF has no struct {name}"))
    }

    fn offset(&self, structure: &str, member: &str) -> Result<u32> {
        self.find(&self.structure(structure)?, member)
            .with_context(|| format!("the kernel's struct {structure} has no member {member}"))
    }

    /// Looks inside anonymous structs and unions too.
    fn find(&self, structure: &Struct, name: &str) -> Option<u32> {
        structure.members.iter().find_map(|member| {
            let inner = match self.0.resolve_name(member).unwrap_or_default().as_str() {
                "" => match self
                    .0
                    .chained_type_iter(member)
                    .find(|inner| !matches!(inner, Type::Const(_) | Type::Volatile(_)))?
                {
                    Type::Struct(inner) | Type::Union(inner) => self.find(&inner, name)?,
                    _ => return None,
                },
                found if found == name => 0,
                _ => return None,
            };
            Some(member.bit_offset() / 8 + inner)
        })
    }
}
