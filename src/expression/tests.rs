use proptest::prelude::*;

use super::*;

const ROW: [(&str, &str); 10] = [
    ("price", "12.5"),
    ("rival", "10"),
    ("none", ""),
    ("user.name", "Ada"),
    ("unit price", "3"),
    ("at", "2025-03-30T23:30:00Z"),
    ("title", "Größe: RED sofa, red!"),
    ("tags", r#"["sofa", 7, "größe"]"#),
    ("long", "90071992547409931"),
    ("longer", "90071992547409932"),
];

fn computed(text: &str) -> Result<String, String> {
    let expression: Expression = text.parse()?;
    let of_field = |name: &String| ROW.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value);
    let fields: Vec<_> =
        expression.fields().iter().map(|name| ExpressionValue::Text(of_field(name).into())).collect();
    Ok(expression.value(&fields, &TimeParser::default())?.into_text().into())
}

#[test]
fn operators_and_functions_give_what_the_manual_says() {
    for (text, value) in [
        ("price / rival", "1.25"),
        ("1 + 2 * 3 - 4 - 5", "-2"),
        ("-2 ^ 2 + 2 ^ 3 ^ 2", "508"),
        ("-7 % 3", "2"),
        ("`unit price` * 1e1", "30"),
        ("price > rival and not user.name == 'Bob'", "1"),
        ("rival == 10.0 and rival == '10' and rival > 9", "1"),
        ("long == longer", "0"),
        ("lower(user.name)", "ada"),
        ("if(price > 20, 'dear', 'cheap')", "cheap"),
        ("max(floor(price), abs(-3)) + min(sqrt(16), exp(log(9)))", "16"),
        ("len(title) * 10 + len(tags)", "213"),
        ("overlap(title, 'red größe table') * 10 + overlap(tags, title)", "22"),
        ("hour(at) * 10 + weekday(at)", "237"),
        ("hour(at, 'Europe/Berlin') * 10 + weekday(at, '+02:00')", "11"),
        ("hour(1738324800)", "12"),
    ] {
        assert_eq!(computed(text).as_deref(), Ok(value), "{text}");
    }
}

#[test]
fn a_missing_operand_gives_a_missing_value_unless_the_other_decides() {
    for text in [
        "none + 1",
        "none ^ 0",
        "price / 0",
        "log(0)",
        "max(none, 1)",
        "none == none",
        "hour(none)",
        "if(none, 1, 2)",
    ] {
        assert_eq!(computed(text).as_deref(), Ok(""), "{text}");
    }
    for (text, value) in [("coalesce(none, 7)", "7"), ("none or 1", "1"), ("none and 0", "0")] {
        assert_eq!(computed(text).as_deref(), Ok(value), "{text}");
    }
}

#[test]
fn a_wrong_expression_is_refused_with_its_cause() {
    let deep = format!("{}1{}", "(".repeat(40), ")".repeat(40));
    let long = ["1"; 150].join("+");
    for (text, cause) in [
        ("", "at the end"),
        ("price +", "at the end"),
        ("(price", "closing bracket"),
        ("price rival", "an operator"),
        ("price = 3", "=="),
        ("1 < price < 3", "chained"),
        ("overlaps(title, tags)", "`overlap`"),
        ("log(price, 2)", "takes 1"),
        ("lower(title) * 2", "numbers"),
        ("hour(at, 'Mars/Olympus')", "zone"),
        ("'open", "quote"),
        ("price # 2", "backticks"),
        ("title + 1", "not a number"),
        (&deep, "limit of 32"),
        (&long, "limit of 200"),
    ] {
        assert!(computed(text).is_err_and(|error| error.contains(cause)), "{text}: {:?}", computed(text));
    }
}

proptest! {
    #![proptest_config(crate::seeded(3000))]
    #[test]
    fn a_number_that_is_computed_is_finite_or_missing(
        pieces in prop::collection::vec(
            prop::sample::select(&["price", "none", "title", "at", "1e308", "'é'", "-", "*", "^", "<", " and ", "not ", "(", ")", ",", "if(", "hour(", "len(", "`", "."][..]),
            1..9,
        ),
    ) {
        let value = computed(&pieces.concat()).unwrap_or_default();
        prop_assert!(!["inf", "-inf", "NaN"].contains(&&value[..]));
    }
}
