use super::*;

fn load(files: &[(&str, &str)]) -> Result<Library, String> {
    let (folder, mut library) = (tempfile::tempdir().unwrap(), Library::default());
    for (name, text) in files {
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let loaded = library.load(&folder.path().join(files[0].0));
    loaded.map(|()| library).map_err(|problem| problem.to_string().replace(folder.path().to_str().unwrap(), ""))
}

#[test]
fn idl_xml_and_a_ros_message_give_the_same_type() {
    let idl = "#include \"part.idl\"\nmodule p { module msg { const long N = 1 + 1; typedef unsigned long long Big;
        struct Scan { sequence<Part, N> parts; Big sizes[3]; string<5> name; sequence<octet> data; }; }; };";
    let part = "module p { module msg { /* a comment */ struct Part { boolean on; }; }; };";
    let xml = r#"<types><module name="p"><module name="msg"><struct name="Part"><member name="on" type="boolean"/></struct>
        <struct name="Scan"><member name="parts" type="nonBasic" nonBasicTypeName="Part" sequenceMaxLength="2"/>
        <member name="sizes" type="uint64" arrayDimensions="3"/><member name="name" type="string" stringMaxLength="5"/>
        <member name="data" type="byte" sequenceMaxLength="-1"/></struct></module></module></types>"#;
    let msg = "\u{feff}# a comment\r\nint32 MOST = 3\r\nPart[<=2] parts\r\nuint64[3] sizes\r\nstring<=5 name \"a\"\r\nbyte[] data";
    let [idl, xml, msg] = [
        load(&[("a.idl", idl), ("part.idl", part)]),
        load(&[("a.xml", xml)]),
        load(&[("p/msg/Scan.msg", msg), ("p/msg/Part.msg", "bool on")]),
    ]
    .map(|library| library.unwrap().get("p::msg::dds_::Scan_").unwrap());
    assert_eq!((&idl, &idl), (&xml, &msg));
    assert_eq!(json::of(&idl.default_value(), &idl), json!({"parts": [], "sizes": [0, 0, 0], "name": "", "data": []}));
}

#[test]
fn each_way_to_mark_a_key_counts() {
    for text in [
        "struct A { @key long id; };",
        "struct A { long id; //@key\n};",
        "struct A { long id; };\n#pragma keylist A id",
    ] {
        assert!(load(&[("a.idl", text)]).unwrap().get("A").unwrap().is_keyed(), "{text}");
    }
}

#[test]
fn a_wrong_type_file_is_refused_with_its_line() {
    for (name, text, start) in [
        ("a.idl", "struct A {\n long x }; ", "/a.idl:2: expected `;`, not `}`"),
        ("a.idl", "struct A {\n\n sequence<A> x; };", "/a.idl:3: the type `A` is not defined before this"),
        ("a.idl", "struct A { A0 x[4000000000]; };", "/a.idl:1: the type `A0`"),
        ("a.idl", "struct A { string x[4000000000]; };", "/a.idl:1: a type has over"),
        ("a.xml", "<types>\n<bitset name='a'/></types>", "/a.xml:2: <bitset> is not supported"),
        ("p/msg/A.msg", "int8 a\nq/B b", "/p/msg/A.msg:2: `q/B` is unknown"),
    ] {
        let error = load(&[(name, text)]).err().unwrap();
        assert!(error.starts_with(start), "{error}");
    }
}
