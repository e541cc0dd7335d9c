"""All the SQL of sites: `sites` and `meshes` in our database, and `remote` in theirs."""
