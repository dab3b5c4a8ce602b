- name: Look at the boards
  hosts: boards
  gather_facts: false
  become: true
  tasks:
    - name: Ask what is installed
      ansible.builtin.command:
        argv: "{{ ['python3', '-I', '-', depth] + services }}"
        stdin: "{{ lookup('ansible.builtin.file', 'survey.py') }}"
      register: answer
      changed_when: false

    - ansible.builtin.import_tasks: answer.yml
