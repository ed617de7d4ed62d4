//! The manual's policies, cases and tables.

use crate::{Project, fenced, manual};

#[test]
fn every_recipe_of_the_cookbook_decides_a_case() {
    let project = Project::of_cookbook();
    assert!(!project.expect(0, "test cases.toml", " 0 failed").contains("no case reached"));
}

#[test]
fn the_policy_authors_pages_work_as_written() {
    let (project, config, cases) =
        (Project::new(), &fenced("policies.md", "toml")[0], fenced("policy-tests.md", "toml").concat());
    project.write(
        "axess.toml",
        config.replace("[cedar]", "[cedar]\nschema = 'own.cedarschema'\nentities = 'entities.json'"),
    );
    project.write("own.cedarschema", &fenced("policies.md", "cedarschema")[0]);
    project.write("entities.json", &fenced("data.md", "json")[0]);
    project.write("policies/invoices.cedar", &fenced("policies.md", "cedar")[0]);
    project.write("cases.toml", cases);
    project.expect(0, "test cases.toml", "2 passed");
}

#[test]
fn troubleshooting_has_a_row_for_each_reason() {
    let page = manual("troubleshooting.md");
    for reason in axess::Reason::ALL {
        assert!(page.contains(&format!("| {} | `{reason}` |", reason.status().as_u16())), "{reason}");
    }
}
