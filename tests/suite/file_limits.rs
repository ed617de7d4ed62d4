//! The limits on files. What is at a limit loads, and what is far past it is refused in the same way as just past it.

use axess::{
    Config,
    cedar::{Cedar, Requirement},
    trust::Bundle,
};
use serde_json::{Value, json};

use crate::support::*;

const PERMIT: &str = "permit (principal, action, resource);";

fn nested(open: &str, inner: &str, close: &str, depth: usize) -> String {
    format!("{}{inner}{}", open.repeat(depth), close.repeat(depth))
}

fn each(count: usize, part: impl Fn(usize, usize) -> String) -> String {
    (0..count).map(|at| part(at, at + 1)).collect()
}

fn with_schema(schema: String) -> Cedar {
    Cedar::policies(PERMIT).schema(schema)
}

fn when(condition: &str) -> Cedar {
    Cedar::policies(format!("permit (principal, action, resource) when {{ {condition} }};"))
}

#[test]
fn a_schemas_type_may_be_64_deep() {
    let schemas: [fn(usize) -> String; 4] = [
        |depth| format!("type T = {};", nested("{ a: ", "Long", " }", depth)),
        |depth| format!("entity E tags {};", nested("Set<", "Long", ">", depth)),
        |depth| {
            let context = nested("{ a: ", "Long", " }", depth);
            format!(
                "namespace N {{ action A appliesTo {{ principal: Workload, resource: Api, context: {context} }}; }}"
            )
        },
        |depth| {
            let aliases = each(depth, |at, next| format!("type T{at} = T{next};"));
            format!("namespace N {{ {aliases} }} type T{depth} = Long;")
        },
    ];
    for schema in schemas {
        with_schema(schema(64)).build().unwrap();
        for depth in [65, 20_000] {
            fails(with_schema(schema(depth)).build(), "nested more than 64 deep");
        }
    }
    let sets = nested(r#"{ "type": "Set", "element": "#, r#"{ "type": "Long" }"#, "}", 65);
    let json =
        format!(r#"{{ "": {{ "actions": {{}}, "entityTypes": {{}}, "commonTypes": {{ "T": {sets} }} }} }}"#);
    fails(with_schema(json).build(), "nested more than 64 deep");
    fails(with_schema("type A = { b: B }; type B = { a: A };".into()).build(), "cycle");
    with_schema(format!("// {0}\n@doc(\"{0}\") entity E;", "{<".repeat(100))).build().unwrap();
}

#[test]
fn a_small_schema_may_not_stand_for_a_huge_one() {
    let doubling = each(30, |at, next| format!("type T{at} = {{ a: T{next}, b: T{next} }};"));
    fails(with_schema(doubling + "type T30 = Long;").build(), "more than 250000 parts");

    let (names, attributes) =
        (each(20_000, |at, _| format!("E{at}, ")), each(20_000, |at, _| format!("a{at}: Long,")));
    let copies = format!("namespace N {{ entity {names} E {{ {attributes} }}; }}");
    fails(with_schema(copies).build(), "more than 250000 parts");

    let by_name = |value: Value| Value::from_iter((0..5000).map(|at| (format!("n{at}"), value.clone())));
    let shapes = json!({ "": {
        "actions": {},
        "commonTypes": { "Wide": { "type": "Record", "attributes": by_name(json!({ "type": "Long" })) } },
        "entityTypes": by_name(json!({ "shape": { "type": "Wide" } })),
    } });
    fails(with_schema(shapes.to_string()).build(), "more than 250000 parts");

    let types = each(500, |at, _| format!("E{at}, ")) + "E";
    let pairs =
        format!("entity {types}; action A appliesTo {{ principal: [{types}], resource: [{types}] }};");
    fails(with_schema(pairs).build(), "more than 250000 pairs");
}

#[test]
fn a_type_or_an_action_may_be_in_1000_others() {
    for kind in ["entity", "action"] {
        let wide = |count: usize| {
            let parents = each(count - 1, |at, _| format!("P{at}, ")) + "P";
            with_schema(format!("{kind} {parents}; {kind} A in [{parents}];"))
        };
        wide(1000).build().unwrap();
        fails(wide(1001).build(), "`A` is in more than 1000 others");
        let chain = each(5000, |at, next| format!("{kind} A{at} in [A{next}];"));
        let chain = format!("namespace N {{ {chain} {kind} A5000; }}");
        fails(with_schema(chain).build(), "`N::A0` is in more than 1000 others");
    }
}

#[test]
fn a_policy_may_be_200_deep() {
    when(&nested("(", "true", ")", 190)).build().unwrap();
    fails(when(&nested("(", "true", ")", 20_000)).build(), "depth is more than 200");
    for chain in ["true && ".repeat(20_000) + "true", format!("context{}", ".a".repeat(20_000))] {
        fails(when(&chain).build(), "limit of 200");
    }
    let has = json!({ "has": { "left": { "Var": "context" }, "attr": vec!["a"; 201] } });
    let all = json!({ "op": "All" });
    let policy = json!({ "effect": "permit", "principal": all, "action": all, "resource": all, "conditions": [{ "kind": "when", "body": has }] });
    fails(Cedar::policies(policy.to_string()).build(), "depth is more than 200");
}

#[test]
fn is_may_be_nested_4_deep() {
    let test = r#" is Workload in Group::"a""#;
    let tested = |depth: usize| {
        nested("(if ", "principal", &format!("{test} then principal else principal)"), depth - 1)
    };
    let as_json = |condition: &str| {
        let policy = format!("permit (principal, action, resource) when {{ {condition} }};");
        Cedar::policies(policy.parse::<cedar_policy::Policy>().unwrap().to_json().unwrap().to_string())
    };
    let side_by_side = nested(&format!("principal{test} || ("), "false", ")", 10);
    for form in [when, as_json] {
        form(&(tested(4) + test)).build().unwrap();
        form(&side_by_side).build().unwrap();
        fails(form(&(tested(5) + test)).build(), "`is` is nested more than 4 deep");
    }
    fails(when(&(tested(40) + test)).build(), "`is` is nested more than 4 deep");
}

#[test]
fn a_chain_of_parents_may_have_256_entities() {
    let chain = |length: usize| {
        let uid = |at: usize| json!({ "type": "Group", "id": at.to_string() });
        let groups = (0..length).map(|at| json!({ "uid": uid(at), "parents": [uid(at + 1)] }));
        Cedar::policies(PERMIT).entities(Value::from_iter(groups).to_string()).build()
    };
    chain(256).unwrap();
    for length in [257, 5000] {
        fails(chain(length), "with more than 256 entities");
    }
}

#[test]
fn json_may_be_127_deep() {
    let deep = |depth: usize| format!(r#"{{ "a": {} }}"#, nested("[", "", "]", depth - 1));
    fails(Cedar::policies(PERMIT).entities(deep(127)).build(), "not a JSON list");
    for text in [deep(128), deep(20_000)] {
        let permit = || Cedar::policies(PERMIT);
        for cedar in
            [Cedar::policies(&text), permit().schema(&text), permit().entities(&text), permit().links(&text)]
        {
            fails(cedar.build(), "nested more than 127 deep");
        }
        fails(Bundle::parse(&text), "nested more than 127 deep");
    }
}

#[test]
fn toml_may_be_80_deep() {
    let folder = Folder::new();
    let load = |text: String| Config::load(folder.write("axess.toml", format!("\n{text}")));
    let dotted_and_inline = |depth: usize| {
        format!("a = {}", nested(&format!("{{ {}a = ", "a.".repeat(depth - 1)), "1", "}", depth))
    };
    for text in [
        format!("a = {}", nested("[", "", "]", 20_000)),
        format!("{}a = 1", "a.".repeat(20_000)),
        dotted_and_inline(9),
        dotted_and_inline(79),
    ] {
        fails(load(text), "axess.toml:2: it is nested more than 80 deep");
    }
}

#[test]
fn a_routes_path_may_have_1024_bytes() {
    let route =
        |length: usize| Cedar::policies("").route("GET", format!("{:a<length$}", "/"), Requirement::public());
    route(1024).build().unwrap();
    fails(route(1025).build(), "longer than 1024 bytes");
}

#[tokio::test]
async fn a_reload_past_a_limit_keeps_the_last_good_state() {
    let (w, folder) = (World::new(), Folder::new());
    let cedar = Cedar::policies(PERMIT).schema_file(folder.write("own.cedarschema", "entity E;")).route(
        "GET",
        "/",
        Requirement::new("Read", r#"Api::"a""#),
    );
    let axess = w.stack().cedar(cedar).build().unwrap();
    folder.replace("own.cedarschema", format!("type T = {};", nested("Set<", "Long", ">", 20_000)));
    fails(axess.reload(), "own.cedarschema:1:277: a type is nested more than 64 deep");
    send(&guarded(axess.layer()), from(&w.billing)).await.is("ok");
}

#[test]
fn a_long_list_of_alternatives_is_refused_with_advice() {
    let condition = vec![r#"principal.service == "a""#; 300].join(" || ");
    fails(when(&condition).build(), "for a long list, write `[");
}

#[test]
fn validation_stops_after_fifty_invalid_policies() {
    let error = |count| {
        let policies = r#"permit (principal, action == Action::"Unknown", resource);"#.repeat(count);
        Cedar::policies(policies).build().unwrap_err().to_string()
    };
    assert!(!error(50).contains("were not validated"));
    assert!(error(51).contains("50 policies are invalid, and those after them were not validated"));
}
