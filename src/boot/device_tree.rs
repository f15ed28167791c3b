//! The flattened device tree of the board, with the bindings that Linux and OpenSBI know.

use std::ops::Range;

use frugal_emu::address::{PAGE_SIZE, RAM_BASE};
use frugal_emu::board::{
    CLINT, DISK_INTERRUPT, PLIC, POWER, SOURCES, TIMEBASE_MHZ, UART, UART_INTERRUPT, VIRTIO,
};
use frugal_emu::config::Config;
use frugal_emu::isa::Xlen;
use frugal_emu::random::Random;
use vm_fdt::{FdtWriter, FdtWriterResult};

use crate::Error;

const EXTENSIONS: [&str; 14] = [
    "i", "m", "a", "f", "d", "c", "zicntr", "zicond", "zicsr", "zifencei", "zba", "zbb", "zbs",
    "sstc",
];
const LONGEST_COMMAND_LINE: usize = 4096;
/// The handles of two nodes. Those of the cores' own controllers follow.
const PLIC_HANDLE: u32 = 1;
const POWER_HANDLE: u32 = 2;
const FIRST_CORE_HANDLE: u32 = 3;

fn node(
    tree: &mut FdtWriter,
    name: &str,
    fill: impl FnOnce(&mut FdtWriter) -> FdtWriterResult<()>,
) -> FdtWriterResult<()> {
    let node = tree.begin_node(name)?;
    fill(tree)?;
    tree.end_node(node)
}

fn words(tree: &mut FdtWriter, name: &str, words: &[&str]) -> FdtWriterResult<()> {
    tree.property_string_list(name, words.iter().map(|word| word.to_string()).collect())
}

fn cells(tree: &mut FdtWriter, address: u32, size: u32) -> FdtWriterResult<()> {
    tree.property_u32("#address-cells", address)?;
    tree.property_u32("#size-cells", size)
}

fn controller(tree: &mut FdtWriter, handle: u32) -> FdtWriterResult<()> {
    tree.property_u32("#address-cells", 0)?;
    tree.property_u32("#interrupt-cells", 1)?;
    tree.property_null("interrupt-controller")?;
    tree.property_phandle(handle)
}

fn device(
    tree: &mut FdtWriter,
    (name, span): (&str, Range<u64>),
    compatible: &[&str],
    fill: impl FnOnce(&mut FdtWriter) -> FdtWriterResult<()>,
) -> FdtWriterResult<()> {
    node(tree, &format!("{name}@{:x}", span.start), |tree| {
        words(tree, "compatible", compatible)?;
        tree.property_array_u64("reg", &[span.start, span.end - span.start])?;
        fill(tree)
    })
}

fn cores(tree: &mut FdtWriter, config: &Config) -> FdtWriterResult<()> {
    let (bits, paging) =
        if config.xlen == Xlen::Rv32 { (32, "riscv,sv32") } else { (64, "riscv,sv39") };
    cells(tree, 1, 0)?;
    tree.property_u32("timebase-frequency", TIMEBASE_MHZ as u32 * 1_000_000)?;
    (0..config.cores as u32).try_for_each(|core| {
        node(tree, &format!("cpu@{core:x}"), |tree| {
            tree.property_string("device_type", "cpu")?;
            tree.property_u32("reg", core)?;
            tree.property_string("status", "okay")?;
            tree.property_string("compatible", "riscv")?;
            let (letters, longer) = EXTENSIONS.split_at(6);
            tree.property_string(
                "riscv,isa",
                &format!("rv{bits}{}_{}", letters.concat(), longer.join("_")),
            )?;
            tree.property_string("riscv,isa-base", &format!("rv{bits}i"))?;
            words(tree, "riscv,isa-extensions", &EXTENSIONS)?;
            tree.property_string("mmu-type", paging)?;
            node(tree, "interrupt-controller", |tree| {
                tree.property_string("compatible", "riscv,cpu-intc")?;
                controller(tree, FIRST_CORE_HANDLE + core)
            })
        })
    })
}

fn devices(tree: &mut FdtWriter, config: &Config) -> FdtWriterResult<()> {
    let to_cores = |tree: &mut FdtWriter, [one, other]: [u32; 2]| {
        let handles = (FIRST_CORE_HANDLE..).take(config.cores);
        tree.property_array_u32(
            "interrupts-extended",
            &handles.flat_map(|it| [it, one, it, other]).collect::<Vec<_>>(),
        )
    };
    let to_plic = |tree: &mut FdtWriter, source| {
        tree.property_u32("interrupt-parent", PLIC_HANDLE)?;
        tree.property_u32("interrupts", source)
    };
    cells(tree, 2, 2)?;
    tree.property_string("compatible", "simple-bus")?;
    tree.property_null("ranges")?;
    device(tree, ("test", POWER), &["sifive,test1", "sifive,test0", "syscon"], |tree| {
        tree.property_phandle(POWER_HANDLE)
    })?;
    device(tree, ("clint", CLINT), &["sifive,clint0", "riscv,clint0"], |tree| {
        to_cores(tree, [3, 7])
    })?;
    device(tree, ("plic", PLIC), &["sifive,plic-1.0.0", "riscv,plic0"], |tree| {
        tree.property_u32("riscv,ndev", SOURCES)?;
        to_cores(tree, [11, 9])?;
        controller(tree, PLIC_HANDLE)
    })?;
    device(tree, ("serial", UART), &["ns16550a"], |tree| {
        tree.property_u32("clock-frequency", 3_686_400)?;
        to_plic(tree, UART_INTERRUPT)
    })?;
    device(
        tree,
        ("virtio_mmio", VIRTIO.start..VIRTIO.start + PAGE_SIZE),
        &["virtio,mmio"],
        |tree| {
            tree.property_null("dma-coherent")?;
            to_plic(tree, DISK_INTERRUPT)
        },
    )
}

fn root(
    tree: &mut FdtWriter,
    config: &Config,
    append: &str,
    initrd: Option<Range<u64>>,
) -> FdtWriterResult<()> {
    cells(tree, 2, 2)?;
    tree.property_string("compatible", "riscv-virtio")?;
    tree.property_string("model", "frugal")?;
    node(tree, "chosen", |tree| {
        // Without it, Linux spends a long time gathering entropy.
        let mut random = Random::new(config.seed, u64::from(b'b') << 32);
        tree.property_array_u64("rng-seed", &[(); 4].map(|()| random.draw()))?;
        tree.property_string("bootargs", append)?;
        tree.property_string("stdout-path", &format!("/soc/serial@{:x}", UART.start))?;
        initrd.map_or(Ok(()), |span| {
            tree.property_u64("linux,initrd-start", span.start)?;
            tree.property_u64("linux,initrd-end", span.end)
        })
    })?;
    node(tree, &format!("memory@{:x}", RAM_BASE.0), |tree| {
        tree.property_string("device_type", "memory")?;
        tree.property_array_u64("reg", &[RAM_BASE.0, config.memory])
    })?;
    node(tree, "cpus", |tree| cores(tree, config))?;
    for (name, value) in [("poweroff", 0x5555), ("reboot", 0x7777)] {
        node(tree, name, |tree| {
            tree.property_string("compatible", &format!("syscon-{name}"))?;
            tree.property_u32("regmap", POWER_HANDLE)?;
            tree.property_u32("offset", 0)?;
            tree.property_u32("value", value)
        })?;
    }
    node(tree, "soc", |tree| devices(tree, config))
}

pub(super) fn build(
    config: &Config,
    append: &str,
    initrd: Option<Range<u64>>,
) -> Result<Vec<u8>, Error> {
    if append.len() > LONGEST_COMMAND_LINE {
        return Err(Error::new(format!("--append can have {LONGEST_COMMAND_LINE} bytes at most")));
    }
    let build = || {
        let mut tree = FdtWriter::new()?;
        node(&mut tree, "", |tree| root(tree, config, append, initrd))?;
        tree.finish()
    };
    build().map_err(|why| Error::new(format!("the device tree cannot be made: {why}")))
}
