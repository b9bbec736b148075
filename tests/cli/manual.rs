//! The manual names all that there is.

use crate::support::{Shop, repository};

#[test]
fn every_setting_is_in_the_docs() {
    let shop = Shop::with(10);
    shop.replay("c", "");
    let docs = std::fs::read_to_string(repository("docs/settings.md")).unwrap();
    let settings = shop.json("inspect --checkpoint c")["settings"].take();
    for (section, keys) in settings.as_object().unwrap().iter().filter(|(section, _)| *section != "features")
    {
        for key in keys.as_object().map_or(vec![section], |keys| keys.keys().collect()) {
            assert!(
                docs.contains(&format!("`{section}.{key}`")) || docs.contains(&format!("`{key}`")),
                "{section}.{key}"
            );
        }
    }
}
