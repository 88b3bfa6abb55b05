import os
from concurrent.futures import ThreadPoolExecutor

import django
from django.conf import settings

CLIENTS = int(os.environ["CLIENTS"])

# libpq takes the host, the port and the login from the environment.
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}},
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
    TIME_ZONE="Asia/Tokyo",
)
django.setup()

from django.contrib.auth.models import Group
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction


def one(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0]


def keeps_its_settings(me):
    with connection.cursor() as cursor:
        cursor.execute("SET app.tenant = %s", [str(me)])
    for _ in range(10):
        assert one("SELECT tenant FROM notes") == str(me)
        assert one("SHOW TimeZone") == "Asia/Tokyo"


def nests_transactions(me):
    with transaction.atomic():
        group = Group.objects.create(name=f"{me} first")
        try:
            with transaction.atomic():
                Group.objects.create(name=f"{me} undone")
                Group.objects.create(name=f"{me} first")
        except IntegrityError:
            pass
        assert Group.objects.select_for_update().get(pk=group.pk).name == f"{me} first"
    assert [each.name for each in Group.objects.filter(name__startswith=f"{me} ")] == [f"{me} first"]


def iterates_with_a_server_side_cursor(me):
    # Outside a transaction, iterator() declares a cursor WITH HOLD.
    made = Group.objects.bulk_create(Group(name=f"bulk {me} {n}") for n in range(50))
    mine = Group.objects.filter(name__startswith=f"bulk {me} ").order_by("pk")
    assert [each.pk for each in mine.iterator(chunk_size=7)] == [each.pk for each in made]


def run(me):
    parts = [keeps_its_settings, nests_transactions, iterates_with_a_server_side_cursor]
    for part in parts:
        part(me)
    connection.close()
    return [part.__name__ for part in parts]


call_command("migrate", verbosity=0)
with ThreadPoolExecutor(CLIENTS) as threads:
    print(*threads.map(run, range(CLIENTS)), sep="\n")
for app in ["auth", "contenttypes"]:
    call_command("migrate", app, "zero", verbosity=0)
print("done")
