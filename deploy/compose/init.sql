\getenv auth_password AUTH_PASSWORD
\getenv demo_password DEMO_PASSWORD
\getenv lookup_sql LOOKUP_SQL

CREATE ROLE scrampool_auth LOGIN PASSWORD :'auth_password';
\include :lookup_sql

CREATE ROLE demo LOGIN PASSWORD :'demo_password';
CREATE DATABASE demo OWNER demo;
