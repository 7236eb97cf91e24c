//! Large configs, and the checks between devices.

use super::*;

fn problems(path: &Path, text: &str) -> String {
    Config::parse(path, text, Vec::new()).unwrap_err().to_string()
}

fn device(name: &str, connect: &str, rest: &str) -> String {
    format!("[devices.{name}]\nmodel = 'cpm2a'\nconnect = '{connect}'\n{rest}\n")
}

#[test]
fn a_config_past_its_limits_is_refused_before_it_is_parsed() {
    for (text, cause) in
        [("\n".repeat(8_000_001), "8000000 lines"), ("#".repeat((128 << 20) + 1), "128 MiB")]
    {
        assert!(problems(Path::new("c.toml"), &text).contains(cause), "{cause}");
    }
}

#[test]
fn only_the_first_mistakes_are_kept() {
    let tags: String = (0..500).map(|n| format!("tags.t{n}.address = 'DM9999'\n")).collect();
    let text = device("a", "COM1", &tags);
    let problems = Config::parse(Path::new("c.toml"), &text, Vec::new()).unwrap_err();
    let lines: Vec<_> = problems.listed.iter().filter_map(|problem| problem.line).collect();
    assert_eq!(lines, Vec::from_iter(4..204));
    assert!(problems.to_string().ends_with("and 300 more"));
}

#[test]
fn tags_are_counted_before_a_file_is_turned_into_tags() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    std::fs::write(folder.path().join("t.csv"), "name,address\na,DM1\nb,DM2\n").unwrap();
    let text = device("a", "COM1", "tags_file = 't.csv'");
    let after = |tags_before| {
        let source = Source::parse(&path, &text, Vec::new()).unwrap();
        source.tag_count.set(tags_before);
        Config::from_source(source, &path).map(drop).map_err(|problems| problems.to_string())
    };
    assert_eq!(after(999_998), Ok(()));
    assert!(after(999_999).unwrap_err().ends_with("all devices together may have 1000000 tags"));

    let rows = format!("name,address\n{}", "a\n".repeat(500_000));
    std::fs::write(folder.path().join("t.csv"), rows).unwrap();
    let one_more = text + "tags.a.address = 'DM1'";
    assert!(problems(&path, &one_more).ends_with("a device may have 500000 tags"));
}

#[test]
fn a_relay_id_belongs_to_one_line() {
    let first = device("a", "COM1", "relay_id = '1'");
    crate::testing::config(&(first.clone() + &device("b", "COM1", "relay_id = '1'\nstation = 1")));
    let text = first + &device("b", "COM2", "relay_id = '1'");
    assert!(problems(Path::new("c.toml"), &text).ends_with("a has this id already"));
}

#[cfg(unix)]
#[test]
fn a_port_under_two_names_is_warned_of() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("tty"), "").unwrap();
    std::os::unix::fs::symlink("tty", folder.path().join("link")).unwrap();
    let text = device("a", "./tty", "") + &device("b", "./link", "");
    let config = Config::parse(&folder.path().join("c.toml"), &text, Vec::new()).unwrap();
    assert!(config.warnings[0].message.starts_with("is the port of a under another name"));
}

#[test]
fn devices_that_name_the_same_file_get_what_each_would_get_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    std::fs::write(folder.path().join("t.csv"), "name,address,type\na,DM1,u32\n").unwrap();
    let keys = ["", "", "tags.b.address = 'DM9'", "", "", "", ""];
    let text_of = |(n, keys)| {
        let text =
            device(&format!("d{n}"), &format!("COM{n}"), &format!("tags_file = 't.csv'\n{keys}"));
        if n == 5 { text.replace("cpm2a", "cj2") } else { text }
    };
    let texts: Vec<_> = keys.into_iter().enumerate().map(text_of).collect();
    let devices = |text: &str| Config::parse(&path, text, Vec::new()).unwrap().devices;
    let alone: Vec<_> = texts.iter().flat_map(|text| devices(text)).collect();
    assert_eq!(devices(&texts.concat()), alone);

    let source = Source::parse(&path, &texts[..2].concat(), Vec::new()).unwrap();
    source.tag_count.set(999_999);
    assert!(Config::from_source(source, &path).unwrap_err().to_string().contains("all devices"));
}
