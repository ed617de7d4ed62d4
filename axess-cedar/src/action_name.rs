//! The one name by which an action is known in routes, checks, caches and logs.
//!
//! Outside a namespace it is the bare ID, `Read`. Inside one it is Cedar's own, `Billing::Action::"Read"`.

use cedar_policy::EntityUid;

/// The name of this action.
pub fn name_of(action: &EntityUid) -> String {
    let id = action.id().unescaped();
    // An ID that reads as Cedar's syntax must not share its name with the action that it spells.
    if action.type_name().namespace().is_empty() && parse(id).is_none() {
        return id.to_owned();
    }
    action.to_string()
}

/// The name of the action that the application has written in either form.
pub(crate) fn normalize(written: String) -> String {
    parse(&written).map_or(written, |action| name_of(&action))
}

/// Reads an action in Cedar's syntax. `None` means that it is a bare ID, or no action.
pub(crate) fn parse(written: &str) -> Option<EntityUid> {
    if !written.contains("::\"") {
        return None;
    }
    written.trim().parse().ok().filter(|uid: &EntityUid| uid.type_name().basename() == "Action")
}

/// The namespace and the ID in a name.
pub(crate) fn split(name: &str) -> (String, String) {
    match parse(name) {
        Some(action) => (action.type_name().namespace(), action.id().unescaped().to_owned()),
        None => (String::new(), name.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_action_has_one_name_of_its_own() {
        let name = |written: &str| normalize(written.into());
        assert_eq!(name(r#"Action::"Read""#), name("Read"));
        assert_eq!(name(r#" Billing::Action::"Read" "#), r#"Billing::Action::"Read""#);
        assert_ne!(name(r#"Action::"Billing::Action::\"Read\"""#), name(r#"Billing::Action::"Read""#));
    }
}
