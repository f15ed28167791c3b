//! A new program's address space. From the top down: the signal-return page, the stack, a gap,
//! then mappings; far below, the program and its heap.

use frugal_emu::Job;
use frugal_emu::address::{Access, PAGE_SIZE, Page, Rights, VirtAddr};
use frugal_emu::isa::{Hart, Reg, Xlen};

use super::{Executable, Launch};
use crate::Kernel;
use crate::event::{SpaceId, Tid};
use crate::memory::{Area, Editor, Fault, Library, Role, private_limit};

/// Pages between the stack and the mappings, so that an overflow faults.
const STACK_GAP: u64 = 256;
/// Mappings start at least this far down, so that a program can raise its limit on the stack.
const STACK_ROOM: u64 = 128 << 20;
/// `li a7, 139; ecall`. Unwinders know a signal frame by these very instructions.
const SIGNAL_RETURN: [u32; 2] = [0x08b0_0893, 0x0000_0073];
/// One bit for each of the extensions I, M, A, F, D and C, by its place in the alphabet.
const HARDWARE_CAPABILITIES: u64 = 0x112d;

/// Where signal handlers return to.
pub(crate) fn signal_return_address(xlen: Xlen) -> VirtAddr {
    VirtAddr(private_limit(xlen).0 - PAGE_SIZE)
}

/// Two thirds of the way up on RV64, as in Linux; lower on RV32, to leave the heap room.
fn movable_base(xlen: Xlen) -> u64 {
    match xlen {
        Xlen::Rv32 => 0x4000_0000,
        Xlen::Rv64 => 0x2a_aaaa_0000,
    }
}

impl Kernel {
    /// Builds an address space for `launch`, and the registers that start it.
    pub(crate) fn load(
        &mut self,
        job: Job,
        launch: &Launch,
        stack_size: u64,
    ) -> Result<(SpaceId, Hart), Fault> {
        let space = self.editor(job).create_space()?;
        let loaded = self.fill(job, space, launch, stack_size);
        if loaded.is_err() {
            self.editor(job).leave_space(space);
        }
        Ok((space, loaded?))
    }

    /// Makes the first stack of a process as long as its limit now says, as far as there is room.
    pub(crate) fn fit_stack(&mut self, job: Job, process: Tid) {
        let process = &self.processes[&process];
        let Some(space) = process.threads.first().map(|id| self.threads[id].space) else {
            return;
        };
        let top = signal_return_address(self.config().xlen).page();
        let lowest = self.vm[space].ceiling + STACK_GAP;
        let start = Page(top.0 - process.limits.stack() / PAGE_SIZE).max(lowest);
        self.editor(job).resize_stack(space, start);
    }

    fn fill(
        &mut self,
        job: Job,
        space: SpaceId,
        launch: &Launch,
        stack_size: u64,
    ) -> Result<Hart, Fault> {
        let (xlen, program) = (self.config().xlen, &launch.program.image);
        let top = signal_return_address(xlen);
        let stack = Page(top.page().0 - stack_size / PAGE_SIZE)..top.page();
        self.vm[space].ceiling =
            Page(top.page().0 - stack_size.max(STACK_ROOM) / PAGE_SIZE - STACK_GAP);

        let bias = match program.movable {
            true => movable_base(xlen).wrapping_sub(program.span().start),
            false => 0,
        };
        self.map_image(job, space, &launch.program, bias)?;
        let heap = VirtAddr(program.span().end.wrapping_add(bias));
        self.vm[space].heap = heap..heap;
        let (mut entry, mut interpreter_bias) = (program.entry.wrapping_add(bias), 0);
        if let Some(interpreter) = &launch.interpreter {
            let span = interpreter.image.span();
            if interpreter.image.movable {
                let room = self.vm[space].find_room((span.end - span.start) / PAGE_SIZE);
                interpreter_bias = room.ok_or(Fault::Unmapped)?.base().0.wrapping_sub(span.start);
            }
            self.map_image(job, space, interpreter, interpreter_bias)?;
            entry = interpreter.image.entry.wrapping_add(interpreter_bias);
        }

        let mut random = [0; 16];
        self.random.fill(&mut random);
        let code: Vec<u8> = SIGNAL_RETURN.into_iter().flat_map(u32::to_le_bytes).collect();
        let file = self.files.publish("[sigreturn]", code.into());
        let object = Some(self.vm.file_object(file));
        let mut memory = self.editor(job);
        let page = Area::anonymous(
            top.page()..top.page() + 1,
            Rights::READ | Rights::EXECUTE,
            Role::Image,
        );
        memory.map(space, Area { object, ..page });
        let execute = if program.executable_stack { Rights::EXECUTE } else { Rights::NONE };
        memory.map(space, Area::anonymous(stack, Rights::WRITE | execute, Role::Stack));

        let [headers, header_size, header_count] = program.headers;
        let auxiliary = |random: u64, path: u64| {
            [
                [3, headers.wrapping_add(bias)],       // AT_PHDR
                [4, header_size],                      // AT_PHENT
                [5, header_count],                     // AT_PHNUM
                [6, PAGE_SIZE],                        // AT_PAGESZ
                [7, interpreter_bias],                 // AT_BASE
                [8, 0],                                // AT_FLAGS
                [9, program.entry.wrapping_add(bias)], // AT_ENTRY
                [11, crate::task::USER.into()],        // AT_UID
                [12, crate::task::USER.into()],        // AT_EUID
                [13, crate::task::USER.into()],        // AT_GID
                [14, crate::task::USER.into()],        // AT_EGID
                [16, HARDWARE_CAPABILITIES],           // AT_HWCAP
                [17, 100],                             // AT_CLKTCK
                [23, 0],                               // AT_SECURE
                [25, random],                          // AT_RANDOM
                [31, path],                            // AT_EXECFN
                [0, 0],                                // AT_NULL
            ]
            .concat()
        };
        let (pointer, bytes) =
            initial_stack(xlen, top.0, launch, &random, auxiliary).ok_or(Fault::OutOfMemory)?;
        memory.copy_out(space, VirtAddr(pointer), &bytes)?;
        memory.vm[space].main_stack = VirtAddr(pointer);
        let mut hart = Hart::new(xlen);
        hart.set(Reg::SP, pointer);
        hart.pc = hart.address(entry & !1);
        Ok(hart)
    }

    fn map_image(
        &mut self,
        job: Job,
        space: SpaceId,
        what: &Executable,
        bias: u64,
    ) -> Result<(), Fault> {
        let span = what.image.span();
        let end = span.start.wrapping_add(bias).checked_add(span.end - span.start);
        if end.is_none_or(|end| end > self.vm[space].ceiling.base().0) {
            return Err(Fault::Unmapped);
        }
        let (object, number) =
            (self.vm.file_object(what.file.clone()), self.images.number(&what.image));
        let mut memory = self.editor(job);
        let mut anchor = None;
        for segment in &what.image.segments {
            let start = VirtAddr(segment.address.wrapping_add(bias));
            let (data_end, end) =
                (start + (segment.file.end - segment.file.start), start + segment.size);
            let pages = start.page()..end.page_above();
            let mut rights = segment.rights;
            let zeros = Area::anonymous(pages.clone(), segment.rights | Rights::WRITE, Role::Image);
            if segment.file.is_empty() || segment.file.start % PAGE_SIZE != start.offset() {
                // No page of the file can stand for a page of this segment.
                rights = rights | keep_neighbour(&mut memory, space, zeros);
                let data =
                    &what.image.bytes[segment.file.start as usize..segment.file.end as usize];
                memory.copy_out(space, start, data)?;
            } else {
                memory.map(space, zeros.clone());
                let (object, first_index) = (Some(object.clone()), segment.file.start / PAGE_SIZE);
                memory.map(
                    space,
                    Area {
                        pages: pages.start..data_end.page_above(),
                        object,
                        first_index,
                        ..zeros
                    },
                );
                if end > data_end {
                    let tail = data_end.page_above().base().0 - data_end.0;
                    memory.copy_out(space, data_end, &vec![0; tail as usize])?;
                }
            }
            memory.protect(space, pages.clone(), segment.rights);
            memory.protect(space, pages.start..pages.start + 1, rights);
            anchor = anchor.or(segment.rights.allow(Access::Fetch).then_some(pages.start));
        }
        if let Some(anchor) = anchor {
            memory.add_library(
                space,
                Library { object: number, image: what.image.clone(), bias, anchor, altered: false },
            );
        }
        Ok(())
    }
}

/// Maps `area`, but keeps its first page if the segment before ends there, and then returns the
/// rights that that segment needs.
fn keep_neighbour(memory: &mut Editor, space: SpaceId, mut area: Area) -> Rights {
    let first = area.pages.start;
    let kept = memory.vm[space].area(first).map(|neighbour| neighbour.rights);
    if kept.is_some() {
        memory.protect(space, first..first + 1, area.rights);
        area.pages.start = first + 1;
    }
    if !area.pages.is_empty() {
        memory.map(space, area);
    }
    kept.unwrap_or_default()
}

/// The stack pointer, and the bytes from there to `top`: the argument count, the argument and
/// environment pointers, the auxiliary vector, and then what they point to.
fn initial_stack(
    xlen: Xlen,
    top: u64,
    launch: &Launch,
    random: &[u8],
    auxiliary: impl Fn(u64, u64) -> Vec<u64>,
) -> Option<(u64, Vec<u8>)> {
    let texts = || launch.arguments.iter().chain(&launch.environment).chain([&launch.path]);
    let mut data = random.to_vec();
    let start = top
        .checked_sub((data.len() + texts().map(|text| text.len() + 1).sum::<usize>() + 8) as u64)?;
    let mut place = |text: &Vec<u8>| {
        let address = start + data.len() as u64;
        data.extend(text.iter().chain(&[0]));
        address
    };
    let mut words = vec![launch.arguments.len() as u64];
    words.extend(launch.arguments.iter().map(&mut place).chain([0]));
    words.extend(launch.environment.iter().map(&mut place).chain([0]));
    words.extend(auxiliary(start, place(&launch.path)));
    let pointer = start.checked_sub(words.len() as u64 * xlen.bytes())? & !15;
    let narrow = |word: u64| word.to_le_bytes().into_iter().take(xlen.bytes() as usize);
    let mut bytes: Vec<u8> = words.into_iter().flat_map(narrow).collect();
    bytes.resize((start - pointer) as usize, 0);
    bytes.extend(data);
    Some((pointer, bytes))
}
