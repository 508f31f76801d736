//! Copies Cyclone DDS's source, applies the edits, builds it, and compiles the shim against its internal headers.

mod edits;

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const SWITCHED_OFF: &[&str] = &[
    "BUILD_SHARED_LIBS",
    "BUILD_IDLC",
    "BUILD_DDSPERF",
    "BUILD_TESTING",
    "BUILD_EXAMPLES",
    "ENABLE_LTO",
    "ENABLE_SSL",
    "ENABLE_SECURITY",
    "ENABLE_ICEORYX",
    "ENABLE_ICEORYX2",
];
const SHIM: &[&str] = &["discovery.c", "domain.c", "qos.c", "reader.c", "receiver.c", "sample.c", "writer.c"];

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=shim");
    let source = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("source");
    let original: &Path = &cyclonedds_src::source_dir();
    let protocol = original.join("src/core/ddsi");
    for edit in edits::ALL {
        assert!(protocol.join(edit.file).is_file(), "edit `{}`: {} is gone", edit.name, edit.file);
    }
    copy_edited(original, &source, &protocol)?;
    write_if_changed(&source.join("src/core/ddsi/include/hooks.h"), &fs::read("shim/hooks.h")?)?;

    let mut library = cmake::Config::new(&source);
    library.profile("Release").define("CMAKE_INSTALL_LIBDIR", "lib");
    for option in SWITCHED_OFF {
        library.define(option, "OFF");
    }
    // Only the library: the other targets link programs, which would lack the hooks.
    let built = library.build_target("ddsc").build().join("build");

    let public = ["ddsrt/include", "core/cdr/include", "core/ddsi/include", "core/ddsc/include"];
    let private = ["core/ddsi/src", "core/ddsc/src"];
    cc::Build::new()
        .files(SHIM.iter().map(|file| Path::new("shim").join(file)))
        .define("NDEBUG", None)
        .opt_level(2)
        .flag("-Wno-unused-parameter")
        .flag("-Werror=implicit-function-declaration")
        .includes(["ddsrt/include", "core/include"].map(|folder| built.join("src").join(folder)))
        .includes(public.iter().chain(&private).map(|folder| source.join("src").join(folder)))
        .link_lib_modifier("+whole-archive")
        .compile("shim");
    println!("cargo:rustc-link-search=native={}", built.join("lib").display());
    println!("cargo:rustc-link-lib=static=ddsc");
    Ok(())
}

fn copy_edited(from: &Path, to: &Path, protocol: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (file, copy) = (entry.path(), to.join(entry.file_name()));
        if file.is_dir() {
            copy_edited(&file, &copy, protocol)?;
            continue;
        }
        let edits: Vec<_> = edits::ALL.iter().filter(|edit| file == protocol.join(edit.file)).collect();
        if edits.is_empty() {
            write_if_changed(&copy, &fs::read(&file)?)?;
            continue;
        }
        let text = edits.iter().fold(fs::read_to_string(&file)?, |text, edit| edit.apply(&text));
        let hooks = if text.contains("nq_") { "#include \"hooks.h\"\n" } else { "" };
        write_if_changed(&copy, format!("{hooks}{text}").as_bytes())?;
    }
    Ok(())
}

/// An unchanged file keeps its modification time, so that a change to the shim does not rebuild Cyclone.
fn write_if_changed(path: &Path, content: &[u8]) -> io::Result<()> {
    if fs::read(path).is_ok_and(|old| old == content) { Ok(()) } else { fs::write(path, content) }
}
