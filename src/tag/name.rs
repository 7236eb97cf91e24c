//! Rules for names, which end up in topics, node ids and URLs.

const MAX_NAME_BYTES: usize = 255;

pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() {
        return Err("a name cannot be empty".into());
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(format!(
            "a name may take {MAX_NAME_BYTES} bytes; this one takes {}",
            name.len()
        ));
    }
    if name.trim() != name {
        return Err(format!("the name {name:?} begins or ends with a space"));
    }
    // Brokers drop the connection on a topic with a Unicode non-character.
    let is_noncharacter =
        |c: char| matches!(c as u32, 0xFDD0..=0xFDEF) || c as u32 & 0xFFFE == 0xFFFE;
    match name
        .chars()
        .find(|&c| matches!(c, '/' | '+' | '#') || c.is_control() || is_noncharacter(c))
    {
        Some(c) => Err(format!(
            "the name {name:?} holds {c:?}; names hold no /, +, # or control character"
        )),
        None => Ok(()),
    }
}

pub fn check_device_name(name: &str) -> Result<(), String> {
    check_name(name)?;
    if name.contains('.') {
        return Err(format!(
            "the device name {name:?} holds a dot, which separates device and tag in node ids"
        ));
    }
    Ok(())
}

pub fn check_tag_name(name: &str) -> Result<(), String> {
    check_name(name)?;
    if name.split('.').any(str::is_empty) {
        return Err(format!(
            "the name {name:?} has a dot with nothing beside it; dots make folders"
        ));
    }
    Ok(())
}
