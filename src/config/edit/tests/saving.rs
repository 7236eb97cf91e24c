//! Edits that are refused or cannot be saved, and what saving keeps of a file.

use super::*;

fn with_tag_file() -> Folder {
    let folder = Folder::new(format!("{OVEN}tags_file = 't.csv'\n"));
    folder.write("t.csv", "Tags of the oven\n\nname;address\nfiled;DM5\nkept;DM6\n");
    folder
}

#[test]
fn no_file_is_touched_until_a_valid_edit_is_saved() {
    let folder = with_tag_file();
    let before = folder.files();
    let set = |name, address| {
        folder.draft("oven").set_tag(name, json!({ "address": address }).as_object())
    };
    assert!(matches!(refusal(set("new", "DM9999")), EditError::Invalid(_)));
    assert!(refusal(set("filed", "DM9999")).to_string().contains("t.csv:4: address"));
    let unsaved = [set("new", "DM1").unwrap(), set("filed", "DM1").unwrap()];
    assert_eq!(folder.files(), before);
    drop(unsaved);
    assert_eq!(folder.files(), before);
}

#[test]
fn a_change_by_hand_during_an_edit_is_kept_and_the_edit_is_not() {
    for name in ["c.toml", "t.csv"] {
        let folder = with_tag_file();
        let change = folder.draft("oven").set_tag("filed", None).unwrap();
        folder.write(name, &(folder.read(name) + "# by hand\n"));
        let before = folder.files();
        assert!(matches!(change.files.save(), Err(EditError::Conflict(_))));
        assert_eq!(folder.files(), before);
    }
}

#[test]
fn a_file_that_takes_the_new_name_meanwhile_is_not_overwritten() {
    let folder = with_tag_file();
    let change = upload(folder.draft("oven"), "name,address\nx,DM1\n").unwrap();
    folder.write("oven.tags.csv", "mine");
    let before = folder.files();
    assert!(change.files.save().unwrap_err().to_string().contains("nothing was saved"));
    assert_eq!(folder.files(), before);
}

#[test]
fn the_new_tag_file_is_removed_if_the_config_cannot_be_written() {
    // The config's temporary name is then too long for the file system, even for root.
    let mut folder = with_tag_file();
    folder.config = folder.path(&"c".repeat(250));
    std::fs::rename(folder.path("c.toml"), &folder.config).unwrap();
    let before = folder.files();
    let change = upload(folder.draft("oven"), "name,address\nx,DM1\n").unwrap();
    assert!(change.files.save().unwrap_err().to_string().contains("nothing was saved"));
    assert_eq!(folder.files(), before);
}

#[cfg(unix)]
#[test]
fn the_link_the_owner_and_the_mode_are_kept() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    let folder = Folder::new(OVEN);
    let real = folder.path("real.toml");
    std::fs::rename(&folder.config, &real).unwrap();
    std::os::unix::fs::symlink("real.toml", &folder.config).unwrap();
    std::fs::set_permissions(&real, std::fs::Permissions::from_mode(0o640)).unwrap();
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(&real, Some(1234), Some(5678)).unwrap();
    }
    let access = |name| {
        let file = folder.path(name).metadata().unwrap();
        (file.uid(), file.gid(), file.mode())
    };
    let before = access("real.toml");
    folder.upload("oven", "name,address\nx,DM1\n");
    assert!(folder.config.is_symlink() && folder.read("real.toml").contains("oven.tags.csv"));
    assert_eq!([access("real.toml"), access("oven.tags.csv")], [before; 2]);
}
