apiVersion: v2
name: scrampool
description: A PostgreSQL connection pooler that holds no application password
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.25.0-0'
