//! Offsets in the running kernel's structures, from its BTF.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use btf_rs::{Backend, Btf, Enum, Struct, Type};
use prmm_common::probe::Offsets;
use prmm_common::service;
use rustix::fs::{MemfdFlags, memfd_create};

/// Where the kernel publishes its BTF.
pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

/// Ten times any kernel's BTF. A device named by mistake could otherwise fill the memory.
const MOST_BYTES: u64 = 100 << 20;

/// The offsets that the probes and the self-check need.
pub struct Layout {
    /// For the probes. Those that only the scan uses are 0 if `scan` is an error.
    pub offsets: Offsets,
    /// For the scan, or why there can be no scan.
    pub scan: Result<ScanLayout>,
    /// For the probes of services, or why they cannot see files.
    pub services: Result<service::Offsets>,
}

/// What the scan needs beside its [`Offsets`].
#[derive(Clone, Copy)]
pub struct ScanLayout {
    pub pipe: PipeOffsets,
    pub flags: PageFlags,
    /// 0 if the kernel is built without MMU notifiers.
    pub mm_notifiers: u32,
    pub page_refcount: u32,
    pub folio_pincount: u32,
}

/// Masks for a folio's flags.
#[derive(Clone, Copy)]
pub struct PageFlags {
    pub active: u64,
    pub swap_backed: u64,
    pub large: u64,
}

/// The way from a pipe to the `struct page` of what was spliced into it.
#[derive(Clone, Copy)]
pub struct PipeOffsets {
    pub pipe_bufs: u32,
    pub buffer_page: u32,
}

impl Layout {
    pub fn read(path: &Path) -> Result<Self> {
        let copy = copy_to_memory(path).map_err(|error| {
            anyhow!(
                "cannot read the kernel's BTF at {} ({error}); boot a kernel built with \
                 CONFIG_DEBUG_INFO_BTF=y, or name its BTF with --btf",
                path.display()
            )
        })?;
        let mapped = format!("/proc/self/fd/{}", copy.as_raw_fd());
        let btf = Btf::from_file_with_backend(mapped, Backend::Mmap).map_err(|error| {
            anyhow!("{} is not BTF ({error}); name the running kernel's with --btf", path.display())
        })?;
        let types = Types::new(btf);
        let mut offsets = types.task_offsets()?;
        let scan = types.add_scan_offsets(&mut offsets);
        Ok(Self { offsets, scan, services: types.service_offsets() })
    }
}

/// Mapped BTF takes a fifth of the memory that parsed BTF does, but sysfs cannot map it before 6.16.
fn copy_to_memory(path: &Path) -> io::Result<File> {
    let mut copy = File::from(memfd_create("btf", MemfdFlags::CLOEXEC)?);
    io::copy(&mut File::open(path)?.take(MOST_BYTES), &mut copy)?;
    Ok(copy)
}

struct Types {
    btf: Btf,
    structures: HashMap<String, Struct>,
    page_flags: Option<Enum>,
}

impl Types {
    /// Each look-up by name in mapped BTF reads all of it, so the structs are indexed once.
    fn new(btf: Btf) -> Self {
        let (mut structures, mut page_flags) = (HashMap::new(), None);
        for found in (1..).map_while(|id| btf.resolve_type_by_id(id).ok()) {
            match found {
                Type::Struct(structure) => {
                    if let Ok(name) = btf.resolve_name(&structure) {
                        structures.entry(name).or_insert(structure);
                    }
                }
                Type::Enum(flags)
                    if btf.resolve_name(&flags).is_ok_and(|name| name == "pageflags") =>
                {
                    page_flags = Some(flags);
                }
                _ => {}
            }
        }
        Self { btf, structures, page_flags }
    }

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

    fn add_scan_offsets(&self, offsets: &mut Offsets) -> Result<ScanLayout> {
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
            page_size: self.structure("page")?.size() as u32,
            // Linux 7.1 renames it.
            page_compound_head: (self.offset("page", "compound_info"))
                .or_else(|_| self.offset("page", "compound_head"))?,
            page_mapping: self.offset("page", "mapping")?,
            page_mapcount: self.offset("page", "_mapcount")?,
            folio_entire_mapcount: self.folio_count("_entire_mapcount", "compound_mapcount")?,
            ..*offsets
        };
        Ok(ScanLayout {
            pipe: PipeOffsets {
                pipe_bufs: self.offset("pipe_inode_info", "bufs")?,
                buffer_page: self.offset("pipe_buffer", "page")?,
            },
            flags: PageFlags {
                active: self.page_flag("PG_active")?,
                swap_backed: self.page_flag("PG_swapbacked")?,
                large: self.page_flag("PG_head")?,
            },
            mm_notifiers: self.offset("mm_struct", "notifier_subscriptions").unwrap_or(0),
            page_refcount: self.offset("page", "_refcount")?,
            folio_pincount: self.folio_count("_pincount", "compound_pincount")?,
        })
    }

    fn service_offsets(&self) -> Result<service::Offsets> {
        let mut offsets = service::Offsets::default();
        offsets.signal_maxrss = self.offset("signal_struct", "maxrss")?;
        offsets.mapping_host = self.offset("address_space", "host")?;
        offsets.inode_size = self.offset("inode", "i_size")?;
        offsets.inode_number = self.offset("inode", "i_ino")?;
        offsets.inode_generation = self.offset("inode", "i_generation")?;
        offsets.inode_super = self.offset("inode", "i_sb")?;
        offsets.super_device = self.offset("super_block", "s_dev")?;
        offsets.folio_index = self.offset("folio", "index")?;
        Ok(offsets)
    }

    /// Until Linux 6.2, a large folio's counts are members of its second `struct page`.
    fn folio_count(&self, in_folio: &str, in_page: &str) -> Result<u32> {
        (self.offset("folio", in_folio))
            .or_else(|_| Ok(self.structure("page")?.size() as u32 + self.offset("page", in_page)?))
    }

    fn page_flag(&self, name: &str) -> Result<u64> {
        let mut flags = self.page_flags.iter().flat_map(|flags| &flags.members);
        let flag = flags.find(|flag| self.btf.resolve_name(*flag).is_ok_and(|found| found == name));
        flag.and_then(|flag| 1u64.checked_shl(flag.val()))
            .with_context(|| format!("the kernel's enum pageflags has no {name}"))
    }

    fn structure(&self, name: &str) -> Result<&Struct> {
        self.structures.get(name).with_context(|| format!("the kernel's BTF has no struct {name}"))
    }

    fn offset(&self, structure: &str, member: &str) -> Result<u32> {
        self.find(self.structure(structure)?, member)
            .with_context(|| format!("the kernel's struct {structure} has no member {member}"))
    }

    /// Looks inside anonymous structs and unions too.
    fn find(&self, structure: &Struct, name: &str) -> Option<u32> {
        structure.members.iter().find_map(|member| {
            let inner = match self.btf.resolve_name(member).unwrap_or_default().as_str() {
                "" => match self
                    .btf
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
